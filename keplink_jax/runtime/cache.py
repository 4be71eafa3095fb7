"""Traced and compiled kernels kept on disk, so that a second run starts at once.

JAX's own cache is keyed on the traced program, so it saves only the compiling. This one saves the
tracing, and on a CPU the lowering too. Its key must hold everything that a trace can depend on: see
`trace_key`.
"""

import hashlib
import math
import os
import pickle
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import jax
import jaxlib.version
import numpy as np
from jax import export
from jax._src.config import persistent_cache_min_compile_time_secs as cached_only_after
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from keplink_jax import kernels
from keplink_jax.kernels.numerics.fusion import heeding_stored
from keplink_jax.runtime.devices import device_number, on_accelerator
from keplink_jax.runtime.hardware import describe_processor

Stored = TypeVar("Stored")
Result = TypeVar("Result")
_LEAST_COMPILE_S = 0.01  # JAX's default of 1 s would leave out the many small kernels
_folder: Path | None = None


class Kernel(NamedTuple):
    """A function of keyword arguments, and those among them that are fixed while tracing."""

    function: Callable[..., PyTree]
    static: Mapping[str, str | int]
    tuned: bool = True  # or else quick to compile; see `steps.small_job`

    @property
    def name(self) -> str:
        return f"{self.function.__module__}.{self.function.__qualname__}"

    def __call__(self, **arguments: PyTree) -> PyTree:
        return self.function(**self.static, **arguments)


class _Trace(NamedTuple):
    program: bytearray
    results: PyTreeDef


class _Executable(NamedTuple):
    code: tuple[bytes, PyTreeDef, PyTreeDef]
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
                compilation_cache.reset_cache()  # JAX looks for it only at its first compilation
            jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_COMPILE_S)


def _source_digest() -> str:
    """Of every file under kernels/, which imports nothing else of the package, and of this one."""
    root, digest = Path(kernels.__file__).parent, hashlib.sha256(Path(__file__).read_bytes())
    for path in sorted(root.rglob("*.py")):
        digest.update(path.relative_to(root).as_posix().encode() + b"\0" + path.read_bytes())
    return digest.hexdigest()


# Taken on import, so that a file edited during a run cannot lend its key to the older code.
_SOURCES = _source_digest()


def _digest(values: tuple[object, ...]) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()[:24]


def trace_key(kernel: Kernel, example: Mapping[str, PyTree]) -> str | None:
    """None for a function that the key cannot vouch for: a closure, or one outside kernels/."""
    if not kernel.name.startswith(f"{kernels.__name__}.") or "<" in kernel.name:
        return None
    leaves, structure = jax.tree.flatten(example)
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    del settings["jax_default_device"]  # one trace serves every device
    dependencies = (
        (_SOURCES, kernel.name, sorted(kernel.static.items()), kernel.tuned),
        (structure, [(leaf.shape, leaf.dtype) for leaf in leaves]),
        (jax.__version__, jaxlib.version.__version__, np.__version__),
        (jax.default_backend(), jax.devices()[0].device_kind, sorted(settings.items())),
    )
    return _digest(dependencies)


def _trace(kernel: Kernel, example: Mapping[str, PyTree]) -> _Trace:
    # Records do not serialise, so the program takes and gives flat lists.
    leaves, structure = jax.tree.flatten(example)
    layouts = []

    def flat(*arguments: jax.Array) -> list[jax.Array]:
        values, layout = jax.tree.flatten(kernel(**jax.tree.unflatten(structure, arguments)))
        layouts.append(layout)
        return values

    with heeding_stored(kernel.tuned):
        program = export.export(jax.jit(flat))(*leaves).serialize()
    return _Trace(program, results=layouts.pop())


def _kept(path: Path, make: Callable[[], Stored], load: Callable[[Stored], Result]) -> Result:
    """What the file holds. If it is missing or damaged, it is made anew."""
    with suppress(Exception):
        return load(pickle.loads(path.read_bytes()))
    made, draft = make(), path.with_suffix(f".{os.getpid()}")
    with suppress(OSError):  # whole or not at all, since other processes may be reading
        draft.write_bytes(pickle.dumps(made))
        draft.replace(path)
    draft.unlink(missing_ok=True)
    return load(made)


def _compiled(lowered: Lowered, *skipped: str) -> Compiled:
    """Each core of a CPU has its own worker, so to split a kernel's loops only adds waiting."""
    passes = ",".join(["cpu-parallel-task-assigner", *skipped])
    return lowered.compile(None if on_accelerator() else {"xla_disable_hlo_passes": passes})


def _lowered(
    kernel: Kernel, example: Mapping[str, PyTree], donated: Collection[str], path: Path
) -> tuple[Lowered, PyTreeDef]:
    """From the trace that is kept at `path`, with the layout of its flat results."""
    exported, results = _kept(
        path,
        make=lambda: _trace(kernel, example),
        load=lambda trace: (export.deserialize(trace.program), trace.results),
    )
    owners = [name for name in sorted(example) for _ in jax.tree.leaves(example[name])]
    given_up = [k for k, name in enumerate(owners) if name in donated]

    def run(*leaves: jax.Array) -> list[jax.Array]:
        return exported.call(*leaves)

    run.__name__ = kernel.function.__name__  # as a profiler will show it
    return jax.jit(run, donate_argnums=given_up).lower(*jax.tree.leaves(example)), results


def _compiled_for_cpu(
    kernel: Kernel, example: Mapping[str, PyTree], donated: Collection[str], path: Path
) -> tuple[Compiled, PyTreeDef]:
    """Kept beside the trace. JAX's cache would serve only the first process of a cluster."""
    device = jax.local_devices()[device_number()]

    def make() -> _Executable:
        lowered, results = _lowered(kernel, example, donated, path)
        # What comes out of JAX's cache cannot be saved. So nothing goes in, and the name of a
        # pass that does not exist keeps whatever is there from matching.
        with cached_only_after(math.inf):
            compiled = _compiled(lowered, "kept-by-keplink")
        return _Executable(serialize_executable.serialize(compiled), results)

    def load(saved: _Executable) -> tuple[Compiled, PyTreeDef]:
        if b"lapack_" in saved.code[0]:
            # JAX binds LAPACK only when it lowers a call to it. Unbound, such a call crashes.
            jax.jit(jax.numpy.linalg.eigvals).lower(np.eye(2))
        call = serialize_executable.deserialize_and_load(*saved.code, execution_devices=[device])
        return call, saved.results

    setup = (describe_processor(), device.id, os.environ.get("XLA_FLAGS"), sorted(donated))
    return _kept(path.with_suffix(f".{_digest(setup)}.compiled"), make, load)


def traced_once(
    kernel: Kernel, example: Mapping[str, PyTree], donated: Collection[str] = ()
) -> Callable[..., PyTree]:
    """The kernel, compiled for this thread's device and keyword arguments shaped like `example`.

    Its results may take the memory of the arguments that are named in `donated`. It is compiled
    ahead of its calls, since `jit` would do so again for arguments that came another way.
    """
    example = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), example)
    if _folder is None or (key := trace_key(kernel, example)) is None:
        jitted = jax.jit(partial(kernel.function, **kernel.static), donate_argnames=tuple(donated))
        with heeding_stored(kernel.tuned):
            return _compiled(jitted.lower(**example))
    path = _folder / f"{kernel.function.__name__}-{key}.traced"
    if on_accelerator():
        lowered, results = _lowered(kernel, example, donated, path)
        call = _compiled(lowered)
    else:
        call, results = _compiled_for_cpu(kernel, example, donated, path)
    return lambda **arguments: jax.tree.unflatten(results, call(*jax.tree.leaves(arguments)))
