"""A synthetic survey as a pipeline would hand it over: no tracklets, and false detections."""

import numpy as np
import pyarrow as pa

from keplink_jax.io.tabular.write import make_table
from keplink_jax.kernels.constants import ARCSEC, TWO_PI
from keplink_jax.kernels.numerics.sphere import sky_angles, sky_basis
from keplink_jax.runtime.groups import factorize

DEFAULT_FALSE_SHARE = 0.5
_FIELD = np.radians(0.1)  # about an object, within which the false ones of its exposures lie
_STATIONARY_SHARE = 0.2  # of the false detections; these recur in each exposure of their night


def _false_ones(
    rng: np.random.Generator, real: dict[str, np.ndarray], count: int, per_tracklet: int
) -> dict[str, np.ndarray]:
    """Each shares an exposure with a real detection. Those come in whole tracklets."""
    stars, total = int(_STATIONARY_SHARE * count / per_tracklet), len(real["mjd_utc"])
    first = per_tracklet * rng.integers(total // per_tracklet, size=stars)
    centre = np.append(first, rng.integers(total, size=count - stars * per_tracklet))
    source = np.append(np.repeat(np.arange(stars), per_tracklet), np.arange(stars, len(centre)))
    exposure = centre[source]
    exposure[: stars * per_tracklet] += np.tile(np.arange(per_tracklet), stars)

    axes = sky_basis(np.radians(real["ra_deg"][centre]), np.radians(real["dec_deg"][centre]))
    radius, bearing = _FIELD * np.sqrt(rng.random(len(centre))), rng.uniform(0, TWO_PI, len(centre))
    aside = axes.east * np.sin(bearing)[:, None] + axes.north * np.cos(bearing)[:, None]
    noise = (
        ARCSEC * np.nan_to_num(real["sigma_arcsec"][exposure, None]) * rng.normal(size=(count, 3))
    )
    ra, dec = sky_angles((axes.sight + radius[:, None] * aside)[source] + noise)
    return {name: column[exposure] for name, column in real.items()} | {
        "ra_deg": np.degrees(ra),
        "dec_deg": np.degrees(dec),
        "object": np.array([f"false{k + 1}" for k in source], object),
    }


def as_raw_detections(
    rng: np.random.Generator, observations: pa.Table, truth: pa.Table, false_share: float
) -> tuple[pa.Table, pa.Table]:
    """The same two tables, with a row for each detection in both."""
    real = {name: observations[name].to_numpy() for name in observations.column_names}
    tracklet = factorize(real.pop("tracklet")).which
    real |= {name: truth[name].to_numpy()[tracklet] for name in ("object", "night")}
    count = round(len(tracklet) * false_share / (1 - false_share))
    false = _false_ones(rng, real, count, per_tracklet=len(tracklet) // len(truth))
    order = np.lexsort([np.append(real[name], false[name]) for name in ("ra_deg", "mjd_utc")])
    both = {name: np.append(real[name], false[name])[order] for name in real}
    keys = {"detection_id": np.array([f"d{k + 1:07d}" for k in range(len(order))], object)}
    labels = {name: both.pop(name) for name in ("object", "night")}
    return make_table(keys | both), make_table(keys | labels)
