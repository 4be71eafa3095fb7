"""N-body fits to all the detections of many sets of tracklets at once."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import jax
import numpy as np

from keplink_jax.astrometry.observations import Observations
from keplink_jax.astrometry.sky import length
from keplink_jax.kernels.least_squares import Correction, Detections, correct_tile
from keplink_jax.kernels.solutions import Status
from keplink_jax.rows import ranges
from keplink_jax.search.catalog import Catalog
from keplink_jax.search.tiles import Tiled

MOST_REJECTED = 0.25  # share of the detections; a fit that sheds more has the wrong ones
_FEWEST_SLOTS = 32
_BATCH_SLOTS = 1 << 15


@cache
def corrector(slots: int) -> Tiled:
    return Tiled(correct_tile, max(1, 512 // slots), common=5)


def padded_detections(catalog: Catalog, obs: Observations, groups: Sequence[Sequence[int]], slots: int) -> Detections:
    """Each group's detections in the order of its members; `tracklet` is the position among the members."""
    members = np.concatenate(groups)
    sizes, lengths = catalog.size[members], np.array([len(group) for group in groups])
    totals = np.add.reduceat(sizes, np.cumsum(lengths) - lengths)
    used = np.arange(slots) < totals[:, None]
    flat = (np.cumsum(totals) - totals)[:, None] + np.minimum(np.arange(slots), totals[:, None] - 1)
    rows = ranges(catalog.first_row[members], sizes)[flat]
    position = np.repeat(ranges(0 * lengths, lengths), sizes)[flat]
    columns = (obs.mjd_tt, obs.ra, obs.dec, obs.observer_position, obs.sigma)
    return Detections._make(
        [*(x[rows] for x in columns), used, obs._correlation[rows], obs._shared_sigma[rows], position]
    )


def fit_groups(
    catalog: Catalog,
    obs: Observations,
    groups: Sequence[Sequence[int]],
    epoch: np.ndarray,
    state: np.ndarray,
    *,
    rounds: Sequence[int] = (3, 4, 5, 6),
    most_rejected: float = MOST_REJECTED,
    tolerance: float = 1e-2,
    prior: float = 1.0,
    leniency: float = 1.0,
    rejected: Sequence[np.ndarray] | None = None,
) -> Iterator[tuple[np.ndarray, Any, Correction]]:
    """Yields (which groups, their detections, their fits) in batches of one padded size.

    A tile waits for its slowest lane, so lanes are sorted by cost, and those that need more iterations than one
    of the `rounds` gives are packed into new tiles. With `rejected` given, the outliers stay as they are.
    """
    totals = np.array([catalog.size[list(group)].sum() for group in groups])
    sizes = _FEWEST_SLOTS * 4 ** np.ceil(np.log2(np.maximum(totals / _FEWEST_SLOTS, 1)) / 2).astype(int)
    span = np.array([catalog.epoch[max(group)] - catalog.epoch[min(group)] for group in groups])
    cost = np.nan_to_num(span / np.minimum(length(state[:, :3]), 2.5) ** 1.5)
    for slots in np.unique(sizes).tolist():
        same = np.flatnonzero(sizes == slots)
        for which in np.array_split(
            same[np.argsort(cost[same], kind="stable")], -(-len(same) * slots // max(slots, _BATCH_SLOTS))
        ):
            seen = padded_detections(catalog, obs, [groups[k] for k in which], slots)
            out = np.zeros((len(which), slots), bool)
            if rejected is not None:
                out[seen.used] = np.concatenate([rejected[k] for k in which])
            lanes, now, fits = np.arange(len(which)), state[which], None
            for iterations in rounds:
                common = (catalog.planets, iterations, tolerance, leniency if rejected is None else 0.0, prior)
                new = corrector(slots)(
                    *common, now, out, epoch[which[lanes]], jax.tree.map(lambda x, i=lanes: x[i], seen)
                )
                fits = fits or new
                for whole, part in zip(fits, new, strict=True):
                    whole[lanes] = part
                hopeful = new.rejected.sum(axis=1) <= most_rejected * totals[which[lanes]]
                busy = (new.status == Status.NOT_CONVERGED) & hopeful
                lanes, now, out = lanes[busy], new.state[busy], new.rejected[busy]
                if not len(lanes):
                    break
            assert fits is not None
            yield which, seen, fits


def carry_orbits(
    catalog: Catalog, epoch: np.ndarray, state: np.ndarray, factor: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each orbit's n-body state and covariance factor at each of the times; NaN if it cannot be integrated.

    The corrector works these out at any detection, so unused detections spare the compilation of another kernel.
    """
    states, factors = [], []
    for part in np.array_split(times, -(-len(times) // _FEWEST_SLOTS)):
        seen = padded_detections(catalog, catalog.observations, [[0]], _FEWEST_SLOTS)
        seen = seen._replace(mjd_tt=np.resize(part, (1, _FEWEST_SLOTS)), used=np.zeros_like(seen.used))
        seen = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (len(state), *leaf.shape[1:])), seen)
        out = corrector(_FEWEST_SLOTS)(catalog.planets, 1, 0.0, 0.0, 0.0, state, seen.used, epoch, seen)
        states.append(out.path[:, : len(part)])
        factors.append(out.transition[:, : len(part)] @ factor[:, None])
    return np.hstack(states), np.hstack(factors)
