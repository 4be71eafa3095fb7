"""Compiling a kernel once, and taking it from the cache in every later run.

Machine code is stored under a digest of the program that JAX lowers, so only a kernel whose
program changed is compiled again. Finding that program takes about a second for a large kernel.
So a second, small file maps the kernels' code and the arguments' shapes to the program's digest.
"""

import ast
import hashlib
import os
import re
import uuid
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jax
import jaxlib.version
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from keplink_jax import kernels
from keplink_jax.kernels.lists.room import with_room
from keplink_jax.runtime.cache import Cache
from keplink_jax.runtime.devices import device_number, on_accelerator
from keplink_jax.runtime.hardware import describe_processor

_VERSIONS = (jax.__version__, jaxlib.version.__version__, np.__version__)
# The kernels import nothing else of the package. They are read on import, so that a file which is
# edited during a run cannot lend its key to the older code.
_FILES = [Path(__file__), *sorted(Path(*kernels.__path__).rglob("*.py"))]
_SOURCES = [path.read_bytes() for path in _FILES]


class Kernel(NamedTuple):
    """A function of keyword arguments."""

    function: Callable[..., PyTree]
    static: Mapping[str, str | int]  # the arguments that are fixed while tracing
    donated: Collection[str] = ()  # those whose memory the results may take
    room: float | None = None  # as for `with_room`

    def __call__(self, **arguments: PyTree) -> PyTree:
        with with_room(self.room):
            return self.function(**self.static, **arguments)


class _Program(NamedTuple):
    digest: str
    results: PyTreeDef  # of which it gives the leaves


def _digest(*values: object) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()[:24]


def _without_prose(source: bytes) -> str:
    """The code, whatever its comments, docstrings and layout."""
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            del node.body[: ast.get_docstring(node, clean=False) is not None]
    return ast.dump(tree)


@cache
def _code_digest(stored: Cache) -> str:
    """Of all the kernels. Parsing them takes a third of a second, so this is cached too."""
    name = f"code-{_digest(*_SOURCES)}.traced"
    if (digest := stored.read(name)) is None:
        stored.write(name, digest := _digest(*map(_without_prose, _SOURCES)))
    return digest


def trace_key(kernel: Kernel, example: Mapping[str, PyTree], stored: Cache) -> str | None:
    """All that the program depends on. None for a closure, or a function outside kernels/."""
    name = f"{kernel.function.__module__}.{kernel.function.__qualname__}"
    if not name.startswith(f"{kernels.__name__}.") or "<" in name:
        return None
    leaves, structure = jax.tree.flatten(example)
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    del settings["jax_default_device"]  # one program serves every device
    return _digest(
        (_code_digest(stored), name, sorted(kernel.static.items()), sorted(kernel.donated)),
        (kernel.room, structure, [(leaf.shape, leaf.dtype) for leaf in leaves]),
        (_VERSIONS, jax.default_backend(), jax.devices()[0].device_kind, sorted(settings.items())),
    )


def _lower(kernel: Kernel, example: Mapping[str, PyTree]) -> tuple[Lowered, _Program]:
    """The program takes and gives flat lists, so the names of records are no part of it."""
    leaves, structure = jax.tree.flatten(example)
    layouts = []

    def flat(*arguments: jax.Array) -> list[jax.Array]:
        results = kernel(**jax.tree.unflatten(structure, arguments))
        layouts.append(jax.tree.structure(results))
        return jax.tree.leaves(results)

    flat.__name__ = kernel.function.__name__  # as a profiler will show it
    owners = [name for name in sorted(example) for _ in jax.tree.leaves(example[name])]
    donated = [k for k, name in enumerate(owners) if name in kernel.donated]
    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
    lowered = jax.jit(flat, donate_argnums=donated).lower(*shapes)
    # Unused arguments are dropped, and the plain text does not say which or what those were.
    taken = re.findall(r'loc\("arguments\[(\d+)\]"\)', lowered.as_text(debug_info=True))
    return lowered, _Program(_digest(lowered.as_text(), shapes, taken), layouts.pop())


def _compile(lowered: Lowered) -> Compiled:
    if on_accelerator():
        return lowered.compile()
    # Each core has its own worker, so to split a kernel's loops among them only adds waiting.
    # Machine code from JAX's own cache, if the user has one, cannot be stored again. The name of a
    # pass that does not exist keeps anything there from matching.
    passes = f"cpu-parallel-task-assigner,none-{uuid.uuid4().hex}"
    return lowered.compile({"xla_disable_hlo_passes": passes})


def _load(code: tuple[bytes, PyTreeDef, PyTreeDef]) -> Compiled:
    if b"lapack_" in code[0]:
        # JAX binds LAPACK only when it lowers a call to it. Unbound, such a call crashes.
        jax.jit(jax.numpy.linalg.eigvals).lower(np.eye(2))
    device = jax.local_devices()[device_number()]
    return serialize_executable.deserialize_and_load(*code, execution_devices=[device])


def compile_kernel(kernel: Kernel, example: Mapping[str, PyTree]) -> Callable[..., PyTree]:
    """The kernel, for this thread's device and for keyword arguments shaped like `example`."""
    stored, name, lowered = Cache.from_environment(), kernel.function.__name__, None
    key = trace_key(kernel, example, stored)
    if key is None or (program := stored.read(f"{name}-{key}.traced")) is None:
        lowered, program = _lower(kernel, example)
        if key is not None:
            stored.write(f"{name}-{key}.traced", program)

    device = jax.local_devices()[device_number()]
    machine = (describe_processor(), device.client.platform_version, device.device_kind, device.id)
    file = f"{name}-{_digest(program.digest, _VERSIONS, machine, os.getenv('XLA_FLAGS'))}.compiled"
    if (call := stored.read(file, _load)) is None:
        call = _compile(lowered or _lower(kernel, example)[0])
        with suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
            stored.write(file, serialize_executable.serialize(call))  # not every plugin can
    return lambda **arguments: program.results.unflatten(call(*jax.tree.leaves(arguments)))
