"""Hints to XLA's CPU compiler. They change no value."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.scheduling_groups import xla_metadata_call
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from keplink_jax.kernels.numerics.arrays import Tree

Result = TypeVar("Result")
_heeded = ContextVar("stored", default=True)


def _through_branch(x: Array) -> Array:
    return jax.lax.cond(jax.lax.optimization_barrier(True), lambda y: y, jnp.zeros_like, x)


def _lower_for_cpu(context: mlir.LoweringRuleContext, x: mlir.ir.Value) -> Sequence[mlir.ir.Value]:
    branch = mlir.lower_fun(_through_branch, multiple_results=False)
    return branch(context, x) if _heeded.get() else [x]


# A primitive of its own is an identity to vmap and to derivatives, and is lowered by platform.
_stored = Primitive("stored")
_stored.def_impl(lambda x: x)
_stored.def_abstract_eval(lambda x: x)
ad.deflinear2(_stored, lambda cotangent, _: [cotangent])
batching.defvectorized(_stored)
mlir.register_lowering(_stored, lambda _, x: [x])
mlir.register_lowering(_stored, _lower_for_cpu, platform="cpu")


def stored(tree: Tree) -> Tree:
    """Finish these arrays before going on. On other devices than a CPU it does nothing.

    Arithmetic that XLA fuses into a transpose, gather or reduction is recomputed there and not
    vectorised, which costs these kernels a factor of ten. `optimization_barrier` does not prevent
    that: on a CPU it is dropped before fusion.
    """
    return jax.tree.map(lambda x: _stored.bind(x) if isinstance(x, jax.core.Tracer) else x, tree)


@contextmanager
def heeding_stored(heeded: bool) -> Iterator[None]:
    """For what is lowered within this. Without `stored`, kernels compile a quarter faster."""
    token = _heeded.set(heeded)
    try:
        yield
    finally:
        _heeded.reset(token)


def as_one_kernel(function: Callable[[Tree], Result]) -> Callable[[Tree], Result]:
    """Compiled with its loops and branches into one piece of machine code, for one core.

    XLA marks its own small loops like this. Otherwise it schedules every operation by itself, and
    wakes threads for it. The function may call neither LAPACK nor another device.
    """
    return xla_metadata_call(function, xla_cpu_small_call="true", inlineable="false")
