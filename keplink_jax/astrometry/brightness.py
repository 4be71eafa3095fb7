"""Magnitudes: one band for all, and what their agreement says for a linkage."""

import numpy as np
from jaxtyping import Float

from keplink_jax.kernels.dynamics.photometry import NIGHT_SIGMA, agreement_odds, log_normal
from keplink_jax.runtime.groups import factorize, median_in_groups

# V less each band. The first are what the MPC adds; it takes a blank band for a plate's blue. The
# rest are round figures for an asteroid of ordinary colour. Any other band is unfiltered, like C.
_TO_VISUAL = {
    **{"g": -0.28, "r": 0.23, "i": 0.39, "z": 0.37, "y": 0.36, "w": -0.16, "G": 0.24, "": -0.8},
    **{"U": -1.3, "B": -0.8, "V": 0.0, "R": 0.4, "I": 0.8, "C": 0.4, "W": 0.4, "L": 0.2, "Y": 0.7},
    **{"J": 1.2, "H": 1.4, "K": 1.7, "v": 0.0, "c": -0.05, "o": 0.33, "u": -1.8},
}
_POSSIBLE = (-5.0, 35.0)  # as in ADES; surveys write 99 or -999 for none
_BIN = 0.25  # mag, of the histogram of a run's magnitudes

# mag: of the difference between two detections of one night, and between two unrelated ones.
_SAME_NIGHT_SIGMA, _UNRELATED_SIGMA = 0.4, 1.3


def visual_magnitudes(magnitude: Float[np.ndarray, "n"], band: np.ndarray) -> np.ndarray:
    """NaN where none is given. ADES puts the survey's letter before the band's, as in Pw or Lr."""
    bands, which = factorize(band)
    offsets = np.array(
        [_TO_VISUAL.get(own, _TO_VISUAL.get(band_letter(own))) for own in bands], float
    )
    offsets = np.nan_to_num(offsets, nan=_TO_VISUAL["C"])
    given = (magnitude > _POSSIBLE[0]) & (magnitude < _POSSIBLE[1]) & (magnitude != 0)
    return np.where(given, magnitude + offsets[which], np.nan)


def absolute_magnitudes(
    by_detection: Float[np.ndarray, "n"], tracklet: np.ndarray, owner: np.ndarray, owners: int
) -> Float[np.ndarray, "owners"]:
    """The median over each owner's tracklets, so that no night's place on a light curve rules."""
    known = np.isfinite(by_detection)
    _, first, which, count = np.unique_all(tracklet[known])
    mean = np.bincount(which, by_detection[known]) / count
    return np.round(median_in_groups(owner[known][first], mean, owners), 2)


def band_letter(band: str) -> str:
    """Johnson's and Cousins's bands have their letter first, as in Vj and Rc."""
    if band == "UNK":
        return ""
    return band[:1] if band in ("Uj", "Bj", "Vj", "Rc", "Ic", "Gb", "Gr") else band[-1:]


def same_night_odds(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    difference = np.clip(first - second, -10, 10)  # or the ratio would be 0 / 0
    log_chance = log_normal(difference, _UNRELATED_SIGMA**2)
    return agreement_odds(difference, _SAME_NIGHT_SIGMA**2, log_chance)


def log_magnitude_density(magnitude: Float[np.ndarray, "n"]) -> Float[np.ndarray, "n"]:
    """Per magnitude, of all that are given, at each. They are smoothed by a night's scatter."""
    given = magnitude[np.isfinite(magnitude)]
    counts, edges = np.histogram(given, np.arange(_POSSIBLE[0] - 5, _POSSIBLE[1] + 5, _BIN))
    centres = edges[:-1] + _BIN / 2
    scatter = np.exp(log_normal(centres[:, None] - centres, NIGHT_SIGMA**2))
    return np.log(np.interp(magnitude, centres, scatter @ counts / max(len(given), 1)))
