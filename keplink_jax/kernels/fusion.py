"""Two hints to XLA's CPU compiler. Neither changes a value, and on other devices both do nothing.

XLA gives each fused loop one output and recomputes in it every cheap operation that it needs, however often
others have. On these kernels that costs a factor of 30, and `optimization_barrier` is dropped before fusion.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def _hint(name: str, on_cpu: Callable[[Array], Array]) -> Callable[[Any], Any]:
    """An identity on pytrees that survives vmap and differentiation, and is lowered to `on_cpu` on a CPU."""
    primitive = Primitive(name)
    primitive.def_impl(lambda x: x)
    primitive.def_abstract_eval(lambda x: x)
    ad.deflinear2(primitive, lambda cotangent, _: [cotangent])
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, lambda _, x: [x])
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=False), platform="cpu")
    return lambda tree: jax.tree.map(lambda x: primitive.bind(x) if isinstance(x, jax.core.Tracer) else x, tree)


def _divided_by_one(x: Array) -> Array:
    """XLA never duplicates a division. LLVM, which learns that the divisor is 1, removes it."""
    return x / jax.lax.optimization_barrier(jnp.ones_like(x)) if jnp.issubdtype(x.dtype, jnp.floating) else x


def _through_branch(x: Array) -> Array:
    return jax.lax.cond(jax.lax.optimization_barrier(True), lambda y: y, jnp.zeros_like, x)


# Compute these once for all their users.
shared = _hint("shared", _divided_by_one)
# Finish these before going on: fused into a transpose, gather or reduction, arithmetic is not vectorised.
stored = _hint("stored", _through_branch)
