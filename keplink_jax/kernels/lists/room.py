"""Whether a kernel's loops are open or fixed, which is chosen when it is lowered.

An *open* loop goes as far as the data, a small tile at a time. That suits a CPU. A GPU would wait
for the host at every turn, so there a loop is *fixed*: it takes so many rows at once, and masks the
spare ones. If the rows are too few its list says that it overflowed, and the host calls again with
more room. Both give the same results.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_SHARE: ContextVar[float | None] = ContextVar("share", default=None)


@contextmanager
def with_room(share: float | None) -> Iterator[None]:
    """What is traced within has fixed loops for this share of each list, or open ones for None."""
    before = _SHARE.set(share)
    try:
        yield
    finally:
        _SHARE.reset(before)


def loops_are_fixed() -> bool:
    return _SHARE.get() is not None


def room(capacity: int) -> int:
    """How many rows of such a list a fixed loop takes."""
    return max(int(capacity * (_SHARE.get() or 1)), 1)
