"""Traced and compiled kernels kept on disk, so that a second run starts at once.

JAX's own cache saves compiling, and is keyed on the traced program. This one saves the tracing, so
its key must hold everything that a trace can depend on: see `trace_key`.
"""

import hashlib
import os
import pickle
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jaxlib.version
import numpy as np
from jax import export
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from keplink_jax import kernels

_LEAST_COMPILE_S = 0.05  # JAX's default of 1 s would leave out the many small kernels
_folder: Path | None = None


class Kernel(NamedTuple):
    """A function of keyword arguments, and those among them that are fixed while tracing."""

    function: Callable[..., PyTree]
    static: Mapping[str, str | int]

    @property
    def name(self) -> str:
        return f"{self.function.__module__}.{self.function.__qualname__}"

    def __call__(self, **arguments: PyTree) -> PyTree:
        return self.function(**self.static, **arguments)


class _Trace(NamedTuple):
    program: bytearray
    results: PyTreeDef


def enable_cache() -> None:
    """In $KEPLINK_CACHE, or else the user's cache folder. One that is read-only means no cache."""
    global _folder
    with suppress(OSError, RuntimeError):
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(os.environ.get("KEPLINK_CACHE") or Path(home, "keplink"))
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if os.access(folder, os.W_OK):
            _folder = folder
            if not jax.config.values["jax_compilation_cache_dir"]:
                jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_COMPILE_S)


def _source_digest() -> str:
    """Of every file under kernels/, which imports nothing else of the package, and of this one."""
    root, digest = Path(kernels.__file__).parent, hashlib.sha256(Path(__file__).read_bytes())
    for path in sorted(root.rglob("*.py")):
        digest.update(path.relative_to(root).as_posix().encode() + b"\0" + path.read_bytes())
    return digest.hexdigest()


# Taken on import, so that a file edited during a run cannot lend its key to the older code.
_SOURCES = _source_digest()


def trace_key(kernel: Kernel, example: Mapping[str, PyTree]) -> str | None:
    """None for a function that the key cannot vouch for: a closure, or one outside kernels/."""
    if not kernel.name.startswith(f"{kernels.__name__}.") or "<" in kernel.name:
        return None
    leaves, structure = jax.tree.flatten(example)
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    dependencies = (
        (_SOURCES, kernel.name, sorted(kernel.static.items())),
        (structure, [(leaf.shape, leaf.dtype) for leaf in leaves]),
        (jax.__version__, jaxlib.version.__version__, np.__version__),
        (jax.default_backend(), jax.devices()[0].device_kind, sorted(settings.items())),
    )
    return hashlib.sha256(repr(dependencies).encode()).hexdigest()[:24]


def _trace(kernel: Kernel, example: Mapping[str, PyTree]) -> _Trace:
    # Records do not serialise, so the program takes and gives flat lists.
    leaves, structure = jax.tree.flatten(example)
    layouts = []

    def flat(*arguments: jax.Array) -> list[jax.Array]:
        values, layout = jax.tree.flatten(kernel(**jax.tree.unflatten(structure, arguments)))
        layouts.append(layout)
        return values

    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
    program = export.export(jax.jit(flat))(*shapes).serialize()
    return _Trace(program, results=layouts.pop())


def _save(trace: _Trace, path: Path) -> None:
    """Whole or not at all, since other processes may be reading."""
    draft = path.with_suffix(f".{os.getpid()}")
    with suppress(OSError):
        draft.write_bytes(pickle.dumps(trace))
        draft.replace(path)
    draft.unlink(missing_ok=True)


def traced_once(
    kernel: Kernel, example: Mapping[str, PyTree], donated: Collection[str] = ()
) -> Callable[..., PyTree]:
    """The kernel, jitted for keyword arguments shaped like `example`.

    Its results may take the memory of the arguments that are named in `donated`.
    """
    if _folder is None or (key := trace_key(kernel, example)) is None:
        return jax.jit(partial(kernel.function, **kernel.static), donate_argnames=tuple(donated))
    path = _folder / f"{kernel.function.__name__}-{key}.traced"
    try:
        trace = pickle.loads(path.read_bytes())
        exported = export.deserialize(trace.program)
    except Exception:  # missing or damaged: either way it is made anew
        trace = _trace(kernel, example)
        exported = export.deserialize(trace.program)
        _save(trace, path)
    owners = [name for name in sorted(example) for _ in jax.tree.leaves(example[name])]
    given_up = [k for k, name in enumerate(owners) if name in donated]
    call = jax.jit(exported.call, donate_argnums=given_up)
    return lambda **arguments: trace.results.unflatten(call(*jax.tree.leaves(arguments)))
