"""astropy's times, coordinates and quantities, which are known by their attributes alone."""

from typing import Any

import erfa
import numpy as np

from keplink_jax.astrometry.timescales import MJD_ZERO, UTC_BEGINS, utc_and_tt


def is_time(value: object) -> bool:
    return hasattr(type(value), "jd1") and hasattr(type(value), "sidereal_time")


def is_coordinate(value: object) -> bool:
    return hasattr(type(value), "transform_to") and hasattr(value, "frame")


def is_quantity(value: object) -> bool:
    """A table's column with a unit is one too, and so is a difference of times."""
    has_unit = hasattr(type(value), "jd1") or getattr(value, "unit", None) is not None
    return has_unit and hasattr(type(value), "to")


def mjd_tt_of(time: Any) -> np.ndarray:  # noqa: ANN401
    """UTC is converted here, since astropy would look for new leap seconds on the network."""
    if time.scale != "utc":
        return np.asarray(time.tt.mjd)
    whole, fraction, _ = erfa.ufunc.utctai(time.jd1, time.jd2)
    tt = utc_and_tt(np.asarray(whole - MJD_ZERO + fraction), "tai").tt
    return np.where(time.mjd < UTC_BEGINS, utc_and_tt(np.asarray(time.mjd), "utc").tt, tt)


def icrs_angles(coordinate: Any) -> tuple[np.ndarray, np.ndarray]:  # noqa: ANN401
    """In rad, of its direction alone: with a distance, astropy would move to the barycentre."""
    frame = coordinate.frame.realize_frame(coordinate.represent_as("unitspherical"))
    icrs = type(coordinate)(frame).icrs
    return np.asarray(icrs.ra.rad), np.asarray(icrs.dec.rad)
