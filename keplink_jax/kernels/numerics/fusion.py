"""Hints to XLA's CPU compiler. They change no value."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.experimental import scheduling_groups
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from keplink_jax.kernels.numerics.arrays import Tree

Result = TypeVar("Result")
# The compiler of JAX 0.7 aborts on `as_one_kernel`. This is the oldest known to take it.
CAN_BE_ONE_KERNEL = jax.__version_info__ >= (0, 10, 2)
# Gives a function's call attributes that XLA reads. It has the second name in JAX 0.7.
_marked = (
    getattr(scheduling_groups, "xla_metadata_call", None) or vars(scheduling_groups)["xla_metadata"]
)
# A call that XLA may not inline is a wall that no fusion crosses.
_opaque_identity = _marked(inlineable="false")(lambda x: x)

# A primitive of its own is an identity to vmap and to derivatives, and is lowered by platform.
_stored = Primitive("stored")
_stored.def_impl(lambda x: x)
_stored.def_abstract_eval(lambda x: x)
ad.deflinear2(_stored, lambda cotangent, _: [cotangent])
batching.defvectorized(_stored)
mlir.register_lowering(_stored, lambda _, x: [x])
mlir.register_lowering(_stored, mlir.lower_fun(_opaque_identity, False), platform="cpu")


def stored(tree: Tree) -> Tree:
    """Finish these arrays before going on. On other devices than a CPU it does nothing.

    Arithmetic that XLA fuses into a transpose, gather or reduction is recomputed there and not
    vectorised, which costs these kernels a factor of ten. `optimization_barrier` does not prevent
    that: on a CPU it is dropped before fusion.
    """
    return jax.tree.map(lambda x: _stored.bind(x) if isinstance(x, jax.core.Tracer) else x, tree)


def as_one_kernel(function: Callable[[Tree], Result]) -> Callable[[Tree], Result]:
    """Compiled with its loops and branches into one piece of machine code, for one core.

    XLA marks its own small loops like this. Otherwise it schedules every operation by itself, and
    wakes threads for it. The function may call neither LAPACK nor another device.
    """
    return _marked(xla_cpu_small_call="true", inlineable="false")(function)
