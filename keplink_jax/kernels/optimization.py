"""Fitting any pytree of parameters to residuals, on optax."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class ParameterFit(NamedTuple):
    """The best parameters met, and the loss at each step."""

    parameters: Any
    losses: Array


def robust_objective(model: Callable[[Any], Any], loss: Callable[[Array], Array] | None) -> Callable[[Any], Array]:
    import optax  # slow to import, and only needed here

    def objective(parameters: Any) -> Array:
        found = model(parameters)
        residuals, penalty = found if isinstance(found, tuple) else (found, 0.0)
        return (loss(residuals) if loss else optax.huber_loss(residuals, delta=2.5)).sum() + penalty

    return objective


def fit_parameters(
    model: Callable[[Any], Any],
    parameters: Any,
    *,
    optimizer: Any = None,
    loss: Callable[[Array], Array] | None = None,
    steps: int = 100,
) -> ParameterFit:
    """Minimise a robust loss on the residuals of any number of linkages at once.

    Args:
        model: Maps the parameters to an array of residuals in sigmas, zero for padding; or to a tuple of that and
            a penalty to add, such as a prior or the sum of log sigma when the sigmas are fitted.
        parameters: Any pytree of floats to start from, best scaled to be of order one.
        optimizer: Any optax optimizer; L-BFGS by default.
        loss: Applied to each residual; by default Huber's, which turns linear at 2.5 sigma.

    >>> values = jnp.array([0.9, 1.0, 1.1] * 20 + [500.0])
    >>> f"{fit_parameters(lambda p: (values - p['mean']) / 0.1, {'mean': 0.0}).parameters['mean']:.2f}"
    '1.00'
    """
    import optax

    objective = robust_objective(model, loss)
    optimizer = optax.with_extra_args_support(optimizer or optax.lbfgs())

    def step(carry: Any, _: None) -> tuple[Any, Array]:
        now, state, best, least = carry
        value, gradient = jax.value_and_grad(objective)(now)
        updates, state = optimizer.update(gradient, state, now, value=value, grad=gradient, value_fn=objective)
        best = jax.tree.map(lambda new, old: jnp.where(value < least, new, old), now, best)
        return (optax.apply_updates(now, updates), state, best, jnp.fmin(value, least)), value

    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), parameters)
    (_, _, best, _), losses = jax.lax.scan(step, (start, optimizer.init(start), start, jnp.inf), length=steps + 1)
    return ParameterFit(best, losses)
