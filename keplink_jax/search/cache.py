"""Traced and compiled kernels kept on disk, so that a second run starts at once."""

import hashlib
import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
from jax import export

from keplink_jax import kernels

_folder: Path | None = None


def enable_cache() -> None:
    """In $KEPLINK_CACHE, or else the user's cache folder. A folder that cannot be written means no cache."""
    global _folder
    with suppress(OSError, RuntimeError):
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(os.environ.get("KEPLINK_CACHE") or Path(home, "keplink"))
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if os.access(folder, os.W_OK):
            _folder = folder
            if not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
                jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@cache
def _source_digest() -> str:
    sources = sorted(Path(kernels.__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def traced_once(function: Callable[..., Any], name: str, example: tuple[Any, ...]) -> Callable[..., Any]:
    """`function`, jitted for arguments shaped like `example`. JAX's own cache saves compiling; this saves tracing."""
    if _folder is None:
        return jax.jit(function)
    structure: Any
    leaves, structure = jax.tree.flatten(example)
    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
    key = repr((name, shapes, structure, jax.__version__, jax.default_backend(), _source_digest()))
    path = _folder / f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.traced"
    try:
        program, results = pickle.loads(path.read_bytes())
        exported = export.deserialize(program)
    except Exception:  # missing or damaged: either way it is made anew
        found = []

        def flat(*arguments: Any) -> list[Any]:
            values, layout = jax.tree.flatten(function(*structure.unflatten(arguments)))
            found.append(layout)
            return values

        program, results = export.export(jax.jit(flat))(*shapes).serialize(), found[0]
        exported = export.deserialize(program)
        draft = path.with_suffix(f".{os.getpid()}")
        with suppress(OSError):
            draft.write_bytes(pickle.dumps((program, results)))
            draft.replace(path)
        draft.unlink(missing_ok=True)
    call = jax.jit(exported.call)
    return lambda *arguments: results.unflatten(call(*jax.tree.leaves(arguments)))
