"""Lines on stderr, and whether the wait at this moment is for the compiler."""

import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

COMPILING = "compiling"
# Loading a kernel from the cache takes less than this, and goes unmentioned.
_NOTICE_AFTER_S = 2.0
_MOST_NAMED = 10  # in one message

_compilers: set[int] = set()  # the threads that are at it
_notice_due = threading.Event()


def printable(text: str) -> str:
    """Names come from files, and must not drive the terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def some_names(names: Sequence[str], between: str = ", ") -> str:
    """The first few, and how many more there are."""
    more = len(names) - _MOST_NAMED
    return between.join(names[:_MOST_NAMED]) + f" and {more:,} more" * (more > 0)


def warn(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def is_compiling() -> bool:
    return bool(_compilers)


def _announce() -> None:
    if _notice_due.is_set():
        _notice_due.clear()
        warn(f"{COMPILING} kernels; later runs take them from the cache")


@contextmanager
def compiling() -> Iterator[None]:
    """Around the first call of a kernel."""
    timer = threading.Timer(_NOTICE_AFTER_S, _announce)
    timer.daemon = True
    if _notice_due.is_set():
        timer.start()
    _compilers.add(threading.get_ident())
    try:
        yield
    finally:
        _compilers.discard(threading.get_ident())
        timer.cancel()


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Within this, the first long compilation gets a line."""
    _notice_due.set()
    try:
        yield
    finally:
        _notice_due.clear()
