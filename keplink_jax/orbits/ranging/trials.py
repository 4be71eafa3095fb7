"""Fits to arcs at given distances: the trials of a grid, as in systematic ranging."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from keplink_jax.astrometry.centres import Planet
from keplink_jax.kernels.constants import EARTH, MU, PLANET_MU
from keplink_jax.kernels.dynamics.planets import Planets
from keplink_jax.kernels.dynamics.state import POSITION, VELOCITY
from keplink_jax.kernels.fits.ranging import (
    INVERSE_RHO,
    OPEN,
    RADIAL_RATE,
    ObserverFrame,
    RangePrior,
    fit_ranges,
    state_in,
)
from keplink_jax.kernels.numerics.sphere import length, sky_basis
from keplink_jax.orbits import thresholds
from keplink_jax.orbits.ranging.arcs import PLACES, RangingArcs
from keplink_jax.runtime.rows import Rows
from keplink_jax.runtime.tiles import Tiled, looked_up

_FIT = Tiled(fit_ranges, lanes=16, common=("planets", "iterations"))
_ITERATIONS, _FREE_ITERATIONS = 6, 14
_FIXED = 1e-9  # the width of a prior that fixes an unknown, as a share of one that does not
_INVERSE_RHO_SIGMA = 3.0  # times its start: this only keeps an undetermined distance finite


@dataclass
class Trials(Rows):
    """The fields of `RangeFit`, with the arc of each."""

    arc: Int[np.ndarray, "n"]
    unknowns: Float[np.ndarray, "n 6"]
    factor: Float[np.ndarray, "n 6 6"]
    chi2_by_place: Float[np.ndarray, "n places"]
    converged: Bool[np.ndarray, "n"]

    @staticmethod
    def none() -> "Trials":
        void = (np.zeros((0, *shape)) for shape in ((6,), (6, 6), (PLACES,)))
        return Trials(np.zeros(0, np.int64), *void, np.zeros(0, bool))  # type: ignore[call-arg]

    @property
    def chi2(self) -> Float[np.ndarray, "n"]:
        return np.asarray(np.nan_to_num(self.chi2_by_place.sum(axis=1), nan=np.inf))

    @property
    def log_distance(self) -> Float[np.ndarray, "n"]:
        return np.asarray(-np.log(self.unknowns[:, INVERSE_RHO]))


def frames_of(arcs: RangingArcs, arc: np.ndarray) -> ObserverFrame:
    return ObserverFrame._make(leaf[arc] for leaf in arcs.frame)


def states_of(
    arcs: RangingArcs, arc: np.ndarray, unknowns: np.ndarray
) -> Float[np.ndarray, "... 6"]:
    return np.asarray(state_in(frames_of(arcs, arc), unknowns))


def unknowns_of(arcs: RangingArcs, arc: np.ndarray, state: np.ndarray) -> Float[np.ndarray, "n 6"]:
    """The inverse of `states_of`."""
    frame = frames_of(arcs, arc)
    relative = (state - frame.origin).reshape(-1, 2, 3) @ np.asarray(frame.axes).mT
    x, y, depth, *velocity = relative.reshape(-1, 6).T
    return np.asarray(np.column_stack([x, y, *velocity, np.ones_like(x)]) / depth[:, None])


def radial_rate_sigma(unknowns: Float[np.ndarray, "n 6"]) -> Float[np.ndarray, "n"]:
    """The width, about zero, of the prior that steers a fit where the arc leaves this open."""
    return thresholds.RADIAL_SPEED_SIGMA * unknowns[:, INVERSE_RHO]


def fit_trials(
    planets: Planets,
    arcs: RangingArcs,
    arc: Int[np.ndarray, "n"],
    start: Float[np.ndarray, "n 6"],
    *,
    fixed: tuple[int, ...],
) -> Trials:
    """`fixed` are those of the open unknowns that stay as they start."""
    centre, sigma = start.copy(), np.ones_like(start)
    sigma[:, RADIAL_RATE] = radial_rate_sigma(start)
    sigma[:, INVERSE_RHO] = _INVERSE_RHO_SIGMA * start[:, INVERSE_RHO]
    sigma[:, fixed] *= _FIXED
    centre[:, RADIAL_RATE] *= RADIAL_RATE in fixed
    # A tile waits for its slowest lane, and the nearest take the most steps.
    order = np.argsort(arcs.span[arc] * start[:, INVERSE_RHO] ** 1.5)
    found = _FIT(
        planets=planets,
        iterations=_ITERATIONS if fixed else _FREE_ITERATIONS,
        start=start[order],
        prior=RangePrior(centre[order, OPEN], sigma[order, OPEN]),
        frame=looked_up(arcs.frame, arc[order]),
        seen=looked_up(arcs.seen, arc[order]),
    )
    return Trials(arc[order], *map(np.asarray, found))[np.argsort(order)]


def scan_distances(
    planets: Planets, arcs: RangingArcs, which: np.ndarray, count: int, about: Planet | None = None
) -> Trials:
    """`count` trials for each of these arcs, from the nearest to the farthest that it allows.

    Those `about` a planet span its Hill sphere instead. Each starts as a body that keeps its
    distance up to the place that is farthest off in time.
    """
    frame, seen = frames_of(arcs, which), arcs.seen
    waits = seen.mjd_tt[which] - frame.epoch[:, None]
    end = which, np.abs(waits).argmax(axis=1)
    wait = (seen.mjd_tt[end] - frame.epoch)[:, None, None]
    sight, outward = sky_basis(seen.ra[end], seen.dec[end]).sight, frame.axes[:, 2]
    rate = length(sight - outward) / np.abs(wait.ravel())

    circling = np.cbrt(PLANET_MU[EARTH] * (arcs.span[which] / thresholds.MOST_EARTH_RADIANS) ** 2)
    nearest = np.maximum(circling, thresholds.NEAREST_TRIAL_AU)
    farthest = thresholds.FASTEST_SPEED / np.maximum(rate, 1e-9)
    farthest = np.clip(farthest, 10 * nearest, thresholds.FARTHEST_TRIAL_AU)
    if about:
        centre = length((about.state(np.asarray(frame.epoch)) - frame.origin)[:, POSITION])
        nearest = np.maximum(centre - about.hill_radius, nearest)
        farthest = centre + about.hill_radius
    rho = np.geomspace(nearest, farthest, count, axis=1)[..., None]

    state = np.zeros((len(which), count, 6))
    here = state[..., POSITION] = frame.origin[:, None, POSITION] + rho * outward[:, None]
    there = seen.observer_position[end][:, None] + rho * sight[:, None]
    fall = -0.5 * MU * wait * here / length(here)[..., None] ** 3
    state[..., VELOCITY] = (there - here) / wait - fall
    arc = np.repeat(which, count)
    start = unknowns_of(arcs, arc, state.reshape(-1, 6))
    return fit_trials(planets, arcs, arc, start, fixed=(INVERSE_RHO,))
