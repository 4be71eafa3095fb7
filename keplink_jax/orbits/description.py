"""The columns by which a result describes an orbit and its arc."""

import jax
import numpy as np
from jaxtyping import Float

from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.io.results.orbit_columns import orbit_columns, uncertainty_columns
from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.kernels.stages.elements import describe_states
from keplink_jax.runtime.groups import Ragged
from keplink_jax.runtime.tiles import Tiled

_DESCRIBE = Tiled(describe_states, lanes=512)


def describe_orbits(
    orbit: Orbit, factor: Float[np.ndarray, "n 6 6"] | None = None, *, angles: bool = False
) -> dict[str, np.ndarray]:
    """Elements and state; and their errors, given F where the covariance is F F'.

    `angles` adds the errors of the node, perihelion and anomaly.
    """
    if len(orbit.state):
        described = _DESCRIBE(state=orbit.state)
    else:
        shapes = jax.eval_shape(describe_states, state=orbit.state)
        described = jax.tree.map(lambda leaf: np.zeros(leaf.shape), shapes)
    columns = orbit_columns(orbit, described.value)
    if factor is None:
        return columns
    return columns | uncertainty_columns(factor, described.slopes, angles=angles)


def describe_arcs(tracklets: TrackletTable, members: Ragged) -> dict[str, np.ndarray]:
    begins = members.reduce(np.minimum, tracklets.begins)
    return {
        "n_tracklets": members.length,
        "n_nights": tracklets.nights(members),
        "n_observations": members.reduce(np.add, tracklets.size).astype(np.int64),
        "arc_days": members.reduce(np.maximum, tracklets.ends) - begins,
    }
