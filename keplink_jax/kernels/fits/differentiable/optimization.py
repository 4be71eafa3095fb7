"""Fitting any pytree of parameters to residuals, on optax."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from keplink_jax.kernels.numerics.lanes import select

if TYPE_CHECKING:  # optax is slow to import, so each function that needs it does that itself
    from optax import GradientTransformation

Model: TypeAlias = Callable[[PyTree], Array | tuple[Array, Array]]
Loss: TypeAlias = Callable[[Array], Array]
_HUBER_SIGMAS = 2.5  # 99% of Gaussian residuals stay within the quadratic part


class ParameterFit(NamedTuple):
    """The best parameters met, and the loss at the start and after each step."""

    parameters: PyTree
    losses: Float[Array, "steps+1"]


class _Descent(NamedTuple):
    parameters: PyTree
    optimizer_state: PyTree
    best: PyTree
    least_loss: Array


def robust_objective(model: Model, loss: Loss | None = None) -> Callable[[PyTree], Array]:
    import optax

    def objective(parameters: PyTree) -> Array:
        found = model(parameters)
        residuals, penalty = found if isinstance(found, tuple) else (found, 0.0)
        losses = loss(residuals) if loss else optax.huber_loss(residuals, delta=_HUBER_SIGMAS)
        return losses.sum() + penalty

    return objective


def fit_parameters(
    model: Model,
    parameters: PyTree,
    *,
    optimizer: "GradientTransformation | None" = None,
    loss: Loss | None = None,
    steps: int = 100,
) -> ParameterFit:
    """Minimise a robust loss on the residuals of any number of linkages at once.

    Args:
        model: Maps the parameters to an array of residuals in sigmas, of any shape and zero for
            padding. Or to a tuple of that and one number to add, such as a prior, or the sum of
            log sigma when the sigmas are fitted.
        parameters: Any pytree of floats to start from, best scaled to be of order one.
        optimizer: Any optax optimizer; L-BFGS by default.
        loss: Applied to each residual; by default Huber's, which turns linear at 2.5 sigma.
        steps: Of the optimizer. All are taken.

    Returns:
        The best `parameters` met, shaped like those given, and the `losses` (steps + 1,).

    >>> values = jnp.array([0.9, 1.0, 1.1] * 20 + [500.0])
    >>> fit = fit_parameters(lambda p: (values - p["mean"]) / 0.1, {"mean": 0.0})
    >>> print(f"{fit.parameters['mean']:.2f}")
    1.00
    """
    import optax

    objective = robust_objective(model, loss)
    method = optax.with_extra_args_support(optimizer or optax.lbfgs())

    def step(now: _Descent, _: None) -> tuple[_Descent, Array]:
        value, gradient = jax.value_and_grad(objective)(now.parameters)
        updates, state = method.update(
            gradient,
            now.optimizer_state,
            now.parameters,
            value=value,
            grad=gradient,
            value_fn=objective,
        )
        following = _Descent(
            parameters=optax.apply_updates(now.parameters, updates),
            optimizer_state=state,
            best=select(value < now.least_loss, now.parameters, now.best),
            least_loss=jnp.fmin(value, now.least_loss),
        )
        return following, value

    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), parameters)
    first = _Descent(start, method.init(start), best=start, least_loss=jnp.array(jnp.inf))
    last, losses = jax.lax.scan(step, first, length=steps + 1)
    return ParameterFit(last.best, losses)
