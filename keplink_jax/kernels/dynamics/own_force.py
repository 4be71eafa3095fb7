"""A user's `force=`: a plain function, made into one that a compiled kernel can take.

The values that it closes over become parameters, so that they can be differentiated, and so that
other values need no new compilation.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial, wraps
from typing import NamedTuple, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from keplink_jax.kernels.dynamics.forces import Forces
from keplink_jax.kernels.dynamics.planets import Perturbers, check_planets
from keplink_jax.kernels.dynamics.state import STATE_SIZE, State
from keplink_jax.kernels.numerics.arrays import Lanes
from keplink_jax.kernels.numerics.vectors import Vec

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Force: TypeAlias = Callable[[Float[Array, ""], Float[Array, "6"]], Float[Array, "3"]]
_USAGE = "force must be a function of a time and a state of shape (6,), which gives the shape (3,)"
JIT_METHODS = ("lower", "trace", "eval_shape", "clear_cache")


@dataclass(frozen=True)
class _Formula:
    """Two are equal if they compute the same, though each call may bring a new closure."""

    text: str
    function: Callable[..., list[Array]] = field(compare=False)

    def __call__(self, time: Lanes, state: State, parameters: Sequence[Array]) -> Vec:
        of_one = partial(self.function, parameters)
        of_all = jnp.vectorize(lambda *at: of_one(*at)[0], signature="(),(6)->(3)")
        return Vec.of(of_all(time, state.stack()))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _TracedForce:
    parameters: list[Array]
    formula: _Formula = field(metadata={"static": True})


def _traced(force: Force) -> _TracedForce:
    def checked(time: Array, state: Array) -> Array:
        if (found := jnp.asarray(force(time, state), float)).shape != (3,):
            raise ValueError(f"{_USAGE}, not {found.shape}")
        return found

    if not callable(force):
        raise ValueError(_USAGE)
    example = [jax.ShapeDtypeStruct(shape, float) for shape in ((), (STATE_SIZE,))]
    closed = jax.make_jaxpr(checked)(*example)
    parameters = list(map(jnp.asarray, closed.consts))
    function = partial(jax.core.eval_jaxpr, closed.jaxpr)
    shapes = [jax.ShapeDtypeStruct(own.shape, own.dtype) for own in parameters]
    # The jaxpr's text leaves out constants of inner functions, and the program's their derivatives.
    text = str(closed.jaxpr) + jax.jit(function).lower(shapes, *example).as_text()
    return _TracedForce(parameters, _Formula(text, function))


def jit_with_force(kernel: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`jax.jit` for a kernel that takes `force=`, and hands that to `chosen_forces`."""
    compiled = jax.jit(kernel)

    @wraps(kernel)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if (force := options.get("force")) is not None and not isinstance(force, _TracedForce):
            options["force"] = _traced(force)  # type: ignore[arg-type]
        return compiled(*arguments, **options)

    vars(call).update({name: getattr(compiled, name) for name in JIT_METHODS})
    return call


class ChosenForces(NamedTuple):
    forces: Forces
    parameters: list[Array]


def chosen_forces(planets: Perturbers | None, force: Force | None) -> ChosenForces:
    """From the arguments of a public kernel."""
    check_planets(planets)
    if isinstance(force, _TracedForce):
        return ChosenForces(Forces.of(planets, force.formula), force.parameters)
    return ChosenForces(Forces.of(planets), [])
