"""Twelve detections of one orbit, and a check of both modes against central differences."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from oracle import ARCSEC, ellipse, observer_at, seen_from

import keplink_jax as kl

ELEMENTS = np.array([2.6, 0.15, 0.25, 1.0, 2.0, 3.0])
MJD = np.array([60_100.0, 60_650.25, 61_000.5])[:, None] + np.arange(4) / 64
OBSERVER = observer_at(MJD)
OFFSETS = seen_from(ELEMENTS, MJD, OBSERVER)[..., :3]
_X, _Y, _Z = np.moveaxis(OFFSETS, -1, 0)
_NOISE = 0.1 * ARCSEC * np.random.default_rng(0).normal(size=(2, 3, 4))
INPUT = (
    MJD,
    np.arctan2(_Y, _X) + _NOISE[0],
    np.arctan2(_Z, np.hypot(_X, _Y)) + _NOISE[1],
    OBSERVER[..., :3],
)
STEPS = (2.0**-22, 1e-9, 1e-9, 5e-10)
ORBIT = kl.Orbit(ellipse(ELEMENTS, 600.0), np.float64(60_600))
# These graphs are large and run a few times, so optimising them would take longer than all else.
quick_jit = partial(
    jax.jit,
    compiler_options={"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False},
)


def check_derivatives(function, point=INPUT, steps=STEPS, rtol=1e-3, jit=jax.jit):
    """Along one random direction for each argument; `function` returns a dict of arrays."""
    rng = np.random.default_rng(1)
    directions = [
        step * rng.integers(-4, 5, np.shape(x)) if np.ndim(x) else step
        for x, step in zip(point, steps, strict=True)
    ]

    def along(amounts):
        results = function(*(x + amounts[k] * directions[k] for k, x in enumerate(point)))
        return jnp.concatenate([jnp.ravel(value) for value in results.values()])

    zero = np.zeros(len(point))
    forward_at = jit(jax.jacfwd(lambda amounts: (along(amounts),) * 2, has_aux=True))
    forward = np.asarray(forward_at(zero)[0])
    central = np.stack(
        [(forward_at(step)[1] - forward_at(-step)[1]) / 2 for step in np.eye(len(point))], axis=-1
    )
    scale = np.abs(central).max(axis=1, keepdims=True)
    assert np.abs(central).max(axis=0).all()
    np.testing.assert_array_less(
        np.abs(forward - central), rtol * (np.abs(central) + 0.1 * scale) + 1e-300
    )
    weights = rng.normal(size=len(scale)) / np.where(scale > 0, scale, 1)[:, 0]
    np.testing.assert_allclose(
        jit(jax.grad(lambda amounts: along(amounts) @ weights))(zero), weights @ forward, rtol=1e-5
    )
