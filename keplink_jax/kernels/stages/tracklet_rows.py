"""What the stages know of each tracklet. All that a fit needs is in one row, to gather fast."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from keplink_jax.kernels.dynamics.photometry import Magnitudes
from keplink_jax.kernels.dynamics.state import State
from keplink_jax.kernels.fits.track import Track, track_of
from keplink_jax.kernels.gronchi.attributable import Attributable
from keplink_jax.kernels.gronchi.integrals import Sight
from keplink_jax.kernels.numerics.arrays import AnyArray
from keplink_jax.kernels.numerics.fusion import stored
from keplink_jax.kernels.numerics.lanes import take
from keplink_jax.kernels.numerics.vectors import Vec
from keplink_jax.kernels.stages.motion import Motion

# Only `pack_rows` and `unpack` know what the columns are.
PackedRows: TypeAlias = Float[AnyArray, "... columns"]


class TrackletRow(NamedTuple):
    track: Track
    sun: State  # barycentric, at the track's epoch


class Tracklets(NamedTuple):
    """What the search reads beside the packed rows. The columns are those of `TrackletTable`."""

    motion: Motion
    night: Int[AnyArray, "tracklets"]
    log_density: Float[AnyArray, "tracklets"]
    season_odds: Float[AnyArray, "tracklets"]
    magnitudes: Magnitudes


_VECTOR = Vec._make(range(3))
_TRACK = Track._make([Sight._make([_VECTOR] * 4), _VECTOR, _VECTOR, (_VECTOR, _VECTOR), 0, 0, 0])
_LAYOUT = jax.tree.structure(TrackletRow(_TRACK, State(_VECTOR, _VECTOR)))


def pack_rows(*, attributable: Attributable, sun: Float[AnyArray, "lanes 6"]) -> PackedRows:
    row = TrackletRow(track_of(attributable), State.of(sun))
    return jnp.stack(jax.tree.leaves(row), axis=-1)


def unpack(rows: PackedRows) -> TrackletRow:
    return jax.tree.unflatten(_LAYOUT, [stored(rows[..., k]) for k in range(rows.shape[-1])])


def tracks_at(packed: PackedRows, tracklet: Int[Array, "lanes"]) -> Track:
    return unpack(take(packed, tracklet)).track
