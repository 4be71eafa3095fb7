"""The columns by which a result describes an orbit and its arc."""

from collections.abc import Iterable, Sequence

import jax
import numpy as np
from jaxtyping import Float

from keplink_jax.io.results.orbit_columns import orbit_columns, uncertainty_columns
from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.kernels.stages.elements import describe_states
from keplink_jax.runtime.tiles import Tiled
from keplink_jax.tracklets.table import TrackletTable

_DESCRIBE = Tiled(describe_states, lanes=512)


def describe_orbits(
    orbit: Orbit, factor: Float[np.ndarray, "n 6 6"] | None = None
) -> dict[str, np.ndarray]:
    """Elements and state; and their errors, given F where the covariance is F F'."""
    if len(orbit.state):
        described = _DESCRIBE(state=orbit.state)
    else:
        shapes = jax.eval_shape(describe_states, state=orbit.state)
        described = jax.tree.map(lambda leaf: np.zeros(leaf.shape), shapes)
    columns = orbit_columns(orbit, described.value)
    return columns if factor is None else columns | uncertainty_columns(factor, described.slopes)


def describe_arcs(
    tracklets: TrackletTable, groups: Sequence[Iterable[int]]
) -> dict[str, np.ndarray]:
    members = [list(group) for group in groups]
    spans = [tracklets.ends[own].max() - tracklets.begins[own].min() for own in members]
    return {
        "n_tracklets": np.array([len(own) for own in members], np.int64),
        "n_nights": np.array([tracklets.nights(own) for own in members], np.int64),
        "n_observations": np.array([tracklets.size[own].sum() for own in members], np.int64),
        "arc_days": np.array(spans),
    }
