"""Directions on the sky, for NumPy arrays."""

import numpy as np


def sky_basis(ra: np.ndarray, dec: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unit vectors along the line of sight, to the east and to the north."""
    cos_ra, sin_ra, cos_dec, sin_dec = np.cos(ra), np.sin(ra), np.cos(dec), np.sin(dec)
    return (
        np.stack([cos_dec * cos_ra, cos_dec * sin_ra, sin_dec], axis=-1),
        np.stack([-sin_ra, cos_ra, np.zeros_like(ra)], axis=-1),
        np.stack([-sin_dec * cos_ra, -sin_dec * sin_ra, cos_dec], axis=-1),
    )


def sky_angles(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Right ascension in [0, 2 pi) and declination."""
    x, y, z = np.moveaxis(vector, -1, 0)
    return np.arctan2(y, x) % (2 * np.pi) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)


def length(a: np.ndarray) -> np.ndarray:
    return np.sqrt(dot(a, a))
