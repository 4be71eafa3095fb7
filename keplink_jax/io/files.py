"""Writing so that an interruption or a full disk leaves the old content or the new, whole."""

import glob
import os
import secrets
import shutil
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import IO, TypeAlias

from keplink_jax.runtime.errors import InputError, Option

FileContent: TypeAlias = bytes | Callable[[IO[bytes]], object]  # or what writes it
_LOCK = ".keplink.lock"
_DRAFT_BYTES, _LONGEST_STEM = 6, 50  # of a draft's name: its random part, and the letters before
_ABANDONED_S = 86_400.0  # since a draft was last written to
_held: ContextVar[tuple[Path, ...]] = ContextVar("held", default=())


@contextmanager
def in_use(folder: Path, refusal: Callable[[], str] | None = None) -> Iterator[None]:
    """Makes the folder, and keeps other runs out. The system frees it if this one is killed."""
    from filelock import FileLock, Timeout  # slow to import, and only a writer needs it

    if (place := folder.resolve()) in _held.get():
        yield
        return
    if place.exists() and not place.is_dir():
        raise InputError(f"{folder} is a file, and a folder is needed")
    with ExitStack() as undo:
        for made in reversed([own for own in (place, *place.parents) if not own.exists()]):
            undo.callback(_remove, made.rmdir)  # which it does only if nothing was written
        place.mkdir(parents=True, exist_ok=True)
        try:
            with suppress(NotImplementedError):  # a file system without locks
                undo.enter_context(FileLock(place / _LOCK, timeout=0))
        except Timeout:
            usual = f"{folder} is in use by another run; wait for it, or name another folder"
            raise InputError(refusal() if refusal else usual) from None
        undo.callback(_remove, (place / _LOCK).unlink)
        _held.set((*_held.get(), place))
        undo.callback(lambda: _held.set(tuple(own for own in _held.get() if own != place)))
        yield


def _remove(how: Callable[[], None]) -> None:
    with suppress(OSError):
        how()


def refuse_overwrite(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder, and a file name is needed")
    if not overwrite and path.is_file() and path.stat().st_size:
        raise InputError(f"{path} exists already; pass {Option.OVERWRITE} to replace it")


def _draft_stem(path: Path) -> str:
    return f".{path.name[:_LONGEST_STEM]}."


def remove_drafts(path: Path, older_than_s: float = 0.0) -> None:
    """Those of this file that killed runs have left."""
    pattern = f"{glob.escape(_draft_stem(path))}{'?' * 2 * _DRAFT_BYTES}.partial"
    for draft in path.parent.glob(pattern):
        with suppress(OSError):
            if not older_than_s or time.time() - draft.stat().st_mtime > older_than_s:
                draft.unlink()


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is whole and on the disk.

    Each writer has a draft of its own, so of two at once the one that ends last wins.
    """
    if path.exists() and not path.is_file():  # a pipe or device cannot be replaced
        with open(path, "wb") as stream:
            yield stream
        return
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    remove_drafts(path, older_than_s=_ABANDONED_S)
    draft = path.with_name(f"{_draft_stem(path)}{secrets.token_hex(_DRAFT_BYTES)}.partial")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def write_together(
    folder: Path, contents: Iterable[tuple[str, FileContent]], stale: Sequence[Path] = ()
) -> None:
    """All are written in full. Then the `stale` ones go, and the new move in, in this order."""
    staging, names = folder / ".partial", []
    try:
        for name, content in contents:
            names.append(name)
            with replacing(staging / name) as file:
                content(file) if callable(content) else file.write(content)
        for path in stale:
            path.unlink(missing_ok=True)
        for name in names:
            (staging / name).replace(folder / name)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
