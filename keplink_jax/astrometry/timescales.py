"""UTC, TAI, TT and TDB, all as modified Julian dates. A UTC date counts every day as 86,400 s."""

from typing import NamedTuple

import erfa
import numpy as np

from keplink_jax.kernels.constants import DAY_S

MJD_ZERO = 2_400_000.5
_EPOCH = np.datetime64("1858-11-17", "us")
_TT_MINUS_TAI = 32.184
_UTC_BEGINS = 36_934.0  # 1960; earlier dates are UT
_WILDEST_MJD = 1e7  # a date is cut to this, which keeps it finite until it is refused

# Historical TT - UT in seconds, good to a few seconds after 1800.
_YEARS = (
    1550,
    1600,
    1650,
    1700,
    1750,
    1800,
    1820,
    1840,
    1860,
    1870,
    1880,
    1890,
    1900,
    1910,
    1920,
    1930,
    1940,
    1960,
)
_DELTA_T = (
    150,
    120,
    50,
    9,
    13,
    13.7,
    12,
    5.7,
    7.9,
    1.6,
    -5.4,
    -5.9,
    -2.7,
    10.5,
    21.2,
    24.0,
    24.3,
    33.2,
)


class Dates(NamedTuple):
    utc: np.ndarray
    tt: np.ndarray


def _tt_minus_utc(mjd_utc: np.ndarray) -> np.ndarray:
    # The ufuncs return a status where the wrappers warn about years beyond the leap-second table.
    *date, _ = erfa.ufunc.jd2cal(MJD_ZERO, np.clip(np.nan_to_num(mjd_utc), _UTC_BEGINS, 1e6))
    leap_seconds, _ = erfa.ufunc.dat(*date)
    modern = leap_seconds + _TT_MINUS_TAI
    historical = np.interp(2000 + (mjd_utc - 51_544.5) / 365.25, _YEARS, _DELTA_T)
    return np.where(mjd_utc < _UTC_BEGINS, historical, modern) / DAY_S


def tdb_minus_tt(mjd: np.ndarray) -> np.ndarray:
    """In days, to 50 microseconds."""
    anomaly = 6.24008 + 0.01720197 * (mjd - 51_544.5)
    return (0.001657 * np.sin(anomaly) + 0.000014 * np.sin(2 * anomaly)) / DAY_S


def utc_and_tt(mjd: np.ndarray, scale: str) -> Dates:
    """The same instants in UTC and in TT, from dates in "utc", "tai", "tt" or "tdb"."""
    mjd = np.clip(mjd, -_WILDEST_MJD, _WILDEST_MJD)
    if scale == "utc":
        return Dates(utc=mjd, tt=mjd + _tt_minus_utc(mjd))
    if scale == "tdb":
        tt = mjd - tdb_minus_tt(mjd)
    else:
        tt = mjd + {"tai": _TT_MINUS_TAI / DAY_S, "tt": 0.0}[scale]
    return Dates(utc=tt - _tt_minus_utc(tt - _tt_minus_utc(tt)), tt=tt)


def calendar_to_mjd(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """NaN where there is no such date. The day may have a fraction."""
    whole_year, whole_month, whole_day = (
        np.clip(np.nan_to_num(part, nan=-1), -1, 9999).astype(np.int32)
        for part in (year, month, day)
    )
    _, mjd, status = erfa.ufunc.cal2jd(whole_year, whole_month, whole_day)
    exists = (status == 0) & (whole_year == year) & (whole_month == month)
    return np.where(exists, mjd + (day - whole_day), np.nan)


def iso_dates(mjd: np.ndarray, unit: str = "us") -> np.ndarray:
    """ISO 8601 texts, cut to a NumPy time unit such as "D" or "us"."""
    days = np.floor(mjd)
    microseconds = days.astype(np.int64) * 86_400_000_000 + np.rint((mjd - days) * 86_400e6).astype(
        np.int64
    )
    moments = _EPOCH + microseconds.astype("timedelta64[us]")
    return np.datetime_as_string(moments.astype(f"datetime64[{unit}]"))
