"""The range of orbits that fit an arc, as weighted draws.

A grid over the distance gets more trials where they weigh most. Distances are drawn from it, then
a radial speed at each, and last the place and rate on the sky within their errors. Every draw is
fitted and weighed by itself, so the grid needs only to be roughly right.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri

from keplink_jax.astrometry.sample_orbits import weighted_quantiles
from keplink_jax.kernels.dynamics.planets import Planets
from keplink_jax.kernels.fits.ranging import INVERSE_RHO, MEASURED, OPEN, RADIAL_RATE
from keplink_jax.kernels.stages.index.draws import even_points
from keplink_jax.orbits import thresholds
from keplink_jax.orbits.ranging.arcs import RangingArcs
from keplink_jax.orbits.ranging.trials import Trials, fit_trials, scan_distances, states_of
from keplink_jax.orbits.ranging.weights import (
    along_the_speed,
    error_scale,
    log_density,
    speed_cells,
)
from keplink_jax.runtime.groups import best_in_group, runs

DRAWS = 256  # for each arc
_FIRST_DISTANCES = 48  # at most 40% apart
# So many times, so many of an arc's gaps are cut in so many. The finest are then 0.1% wide.
_PASSES, _GAPS_CUT, _PIECES = 4, 8, 4
# About a least-squares orbit: trials at these sigmas, within so much in log distance.
_LOCAL_SIGMAS, _LOCAL_REACH = np.linspace(-6, 6, 17), 1.2
_TEMPER = 0.5  # draws follow this power of the density, so that its tails get more than their share
_SPEED_DEVIATES, *_NOISE_DEVIATES = even_points(DRAWS, 5).astype(float)


class Range(NamedTuple):
    """Of one arc. States are heliocentric, at the epoch of its frame."""

    fits: Trials  # of each draw, before its noise
    states: Float[np.ndarray, "draws 6"]
    weight: Float[np.ndarray, "draws"]  # they add up to 1
    likely: int  # the draw to quote


@dataclass
class _DistanceGrid(Trials):
    """Trials of one `branch` lie on one curve of solutions, so a start between two is good."""

    branch: Int[np.ndarray, "n"]
    log_density: Float[np.ndarray, "n"]

    @classmethod
    def of(cls, arcs: RangingArcs, trials: Trials, branch: np.ndarray) -> "_DistanceGrid":
        density = speed_cells(arcs, trials).log_total
        return cls(**trials.columns(), branch=branch, log_density=density)[np.isfinite(trials.chi2)]

    def in_order(self) -> "_DistanceGrid":
        return self[np.lexsort((self.log_distance, self.branch, self.arc))]

    @property
    def gaps(self) -> Int[np.ndarray, "gaps"]:
        """Each by the trial before it."""
        return np.flatnonzero((np.diff(self.branch) == 0) & (np.diff(self.log_distance) > 0))

    def between(
        self, planets: Planets, arcs: RangingArcs, gap: np.ndarray, share: np.ndarray
    ) -> Trials:
        """New trials, each a `share` of the way across a gap in log distance."""
        near, far = self.unknowns[gap], self.unknowns[gap + 1]
        ratio = far[:, INVERSE_RHO] / near[:, INVERSE_RHO]
        start = near + (far - near) * ((ratio**share - 1) / (ratio - 1))[:, None]
        return fit_trials(planets, arcs, self.arc[gap], start, fixed=(INVERSE_RHO,))


def _about(planets: Planets, arcs: RangingArcs, solutions: Trials) -> Trials:
    """Along each one's weakest line."""
    line = solutions.factor[..., INVERSE_RHO]
    nearness, sigma = solutions.unknowns[:, INVERSE_RHO, None], line[:, INVERSE_RHO, None]
    width = sigma / nearness * error_scale(arcs, solutions)[:, None]
    steps = _LOCAL_SIGMAS * np.minimum(width, _LOCAL_REACH / _LOCAL_SIGMAS.max())
    moved = (nearness * np.expm1(steps) / sigma)[..., None] * line[:, None]
    start = (solutions.unknowns[:, None] + moved).reshape(-1, 6)
    arc = np.repeat(solutions.arc, len(_LOCAL_SIGMAS))
    return fit_trials(planets, arcs, arc, start, fixed=(INVERSE_RHO,))


def _first_grid(planets: Planets, arcs: RangingArcs, solutions: Trials) -> _DistanceGrid:
    """A short arc is one branch at all distances. A long one has one about each solution."""
    is_short, parts = arcs.span <= thresholds.RANGING_DAYS, []
    if is_short.any():
        trials = scan_distances(planets, arcs, np.flatnonzero(is_short), _FIRST_DISTANCES)
        parts.append(_DistanceGrid.of(arcs, trials, trials.arc))
    if len(solutions):
        own = len(is_short) + np.arange(len(solutions))
        branch = np.where(is_short[solutions.arc], solutions.arc, own).repeat(len(_LOCAL_SIGMAS))
        parts.append(_DistanceGrid.of(arcs, _about(planets, arcs, solutions), branch))
    return _DistanceGrid.concatenate(parts).in_order()


def _refined(planets: Planets, arcs: RangingArcs, grid: _DistanceGrid) -> _DistanceGrid:
    gap, height = grid.gaps, grid.log_density
    if not len(gap):
        return grid
    # A peak may hide in a gap, and be as far above its ends as they are above their neighbours.
    beside = np.pad(height, 1, mode="edge")
    rise = np.maximum(height - np.minimum(beside[:-2], beside[2:]), 0)
    hope = height + np.where(height >= np.maximum(beside[:-2], beside[2:]), rise, 0)
    worth = _TEMPER * np.maximum(hope[gap], hope[gap + 1]) + np.log(np.diff(grid.log_distance)[gap])
    gap = np.repeat(gap[best_in_group(grid.arc[gap], -worth, _GAPS_CUT)], _PIECES - 1)
    share = np.resize(np.arange(1, _PIECES) / _PIECES, len(gap))
    new = _DistanceGrid.of(arcs, grid.between(planets, arcs, gap, share), grid.branch[gap])
    return _DistanceGrid.concatenate([grid, new]).in_order()


class _Picks(NamedTuple):
    cell: Int[np.ndarray, "..."]
    share: Float[np.ndarray, "..."]  # of the way across it
    log_chance: Float[np.ndarray, "..."]  # the density with which it was picked


def _pick(log_density: np.ndarray, width: np.ndarray, deviates: np.ndarray) -> _Picks:
    """Among the cells along the last axis, one for each of the deviates."""
    height = np.exp(_TEMPER * (log_density - log_density.max(axis=-1, keepdims=True))) + 1e-30
    height /= (height * width).sum(axis=-1, keepdims=True)
    end = np.cumsum(height * width, axis=-1)
    cell = (end[..., :-1] < deviates[:, None]).sum(axis=-1)
    height, width, end = (
        np.broadcast_to(own, (len(deviates), end.shape[-1]))[np.arange(len(deviates)), cell]
        for own in (height, width, end)
    )
    return _Picks(cell, 1 - (end - deviates) / (height * width), np.log(height))


def _distances(grid: _DistanceGrid) -> _Picks:
    """DRAWS for each arc that has a gap. A cell is a gap of the grid."""
    gap, parts = grid.gaps, []
    width = np.diff(grid.log_distance)[gap]
    middle = (grid.log_density[gap] + grid.log_density[gap + 1]) / 2
    for own in runs(grid.arc[gap]):
        picks = _pick(middle[own], width[own], (np.arange(DRAWS) + 0.5) / DRAWS)
        parts.append(picks._replace(cell=gap[own][picks.cell]))
    return _Picks._make(map(np.concatenate, zip(*parts, strict=True)))


def _range(
    arcs: RangingArcs, fits: Trials, density: np.ndarray, log_chance: np.ndarray
) -> Range | None:
    sound = np.isfinite(fits.chi2)
    if not sound.any():
        return None
    noise = ndtri(np.array(_NOISE_DEVIATES).T)[sound, :, None]
    fits, density, log_weight = fits[sound], density[sound], (density - log_chance)[sound]
    weight = np.exp(log_weight - log_weight.max())
    weight /= weight.sum()
    moved = (fits.factor[..., MEASURED] @ noise)[..., 0] * error_scale(arcs, fits)[:, None]

    # The densest, drawn toward the middle of the range, where a forecast misses by least.
    nearness = fits.unknowns[:, INVERSE_RHO]
    score = density.copy()
    for values in (fits.log_distance, fits.unknowns[:, RADIAL_RATE] / nearness):
        low, middle, high = weighted_quantiles(values, weight, (0.16, 0.5, 0.84))
        score -= 0.5 * np.log1p((4 * (values - middle) / max(high - low, 1e-300)) ** 2)
    states = states_of(arcs, fits.arc, fits.unknowns + moved)
    return Range(fits, states, weight, likely=int(score.argmax()))


def draw_ranges(planets: Planets, arcs: RangingArcs, solutions: Trials) -> dict[int, Range]:
    """By arc; absent where no trial converges. `solutions` are the least-squares orbits so far."""
    if not (len(solutions) or (arcs.span <= thresholds.RANGING_DAYS).any()):
        return {}
    grid = _first_grid(planets, arcs, solutions)
    for _ in range(_PASSES):
        grid = _refined(planets, arcs, grid)
    if not len(grid.gaps):
        return {}
    distances = _distances(grid)
    trials = grid.between(planets, arcs, distances.cell, distances.share)

    cells, lane = speed_cells(arcs, trials), np.arange(len(trials))
    width = np.diff(cells.edges, axis=1)
    speeds = _pick(cells.log_density, width, np.resize(_SPEED_DEVIATES, len(trials)))
    sigmas = cells.edges[lane, speeds.cell] + speeds.share * width[lane, speeds.cell]
    start = along_the_speed(trials, sigmas[:, None])[:, 0]
    fits = fit_trials(planets, arcs, trials.arc, start, fixed=(RADIAL_RATE, INVERSE_RHO))

    density = log_density(arcs, fits, fits.unknowns[:, None], fits.chi2[:, None])[:, 0]
    log_chance = distances.log_chance + speeds.log_chance
    log_chance -= np.log(trials.factor[:, RADIAL_RATE, RADIAL_RATE])
    found = {
        int(fits.arc[own.start]): _range(arcs, fits[own], density[own], log_chance[own])
        for own in runs(fits.arc)
    }
    return {arc: own for arc, own in found.items() if own is not None}


def share_near(arcs: RangingArcs, solution: Trials, found: Range) -> float:
    """Of the range's weight, what lies within the errors of one solution."""
    root = solution.factor[0, OPEN, OPEN] * error_scale(arcs, solution)
    sigmas = np.linalg.solve(root, (found.fits.unknowns - solution.unknowns)[:, OPEN].T)
    return float(found.weight[np.hypot(*sigmas) < thresholds.APART_SIGMAS].sum())
