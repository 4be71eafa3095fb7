"""UTC, TAI, TT and TDB, all as modified Julian dates. A UTC date counts every day as 86,400 s."""

from typing import NamedTuple

import erfa
import numpy as np

from keplink_jax.kernels.constants import DAY_S, J2000_MJD

MJD_ZERO = 2_400_000.5
_EPOCH = np.datetime64("1858-11-17", "us")
TT_MINUS_TAI = 32.184  # s
UTC_BEGINS = 36_934.0  # 1960; earlier dates are UT
_GREGORIAN_BEGINS, _JULIAN_LAG_DAYS = -100_840, 13  # an MJD; and the lag in this century
_WILDEST_MJD = 1e7  # a date is cut to this, which keeps it finite until it is refused

# Historical TT - UT in seconds by year, good to a few seconds after 1800.
_DELTA_T = {
    1550: 150, 1600: 120, 1650: 50, 1700: 9, 1750: 13, 1800: 13.7, 1820: 12, 1840: 5.7, 1860: 7.9,
    1870: 1.6, 1880: -5.4, 1890: -5.9, 1900: -2.7, 1910: 10.5, 1920: 21.2, 1930: 24.0,
    1940: 24.3, 1960: 33.2,
}  # fmt: skip


class UtcAndTt(NamedTuple):
    utc: np.ndarray
    tt: np.ndarray


def _tt_minus_utc(mjd_utc: np.ndarray) -> np.ndarray:
    # The ufuncs return a status where the wrappers warn about years beyond the leap-second table.
    *date, _ = erfa.ufunc.jd2cal(MJD_ZERO, np.clip(np.nan_to_num(mjd_utc), UTC_BEGINS, 1e6))
    leap_seconds, _ = erfa.ufunc.dat(*date)
    modern = leap_seconds + TT_MINUS_TAI
    year = 2000 + (mjd_utc - J2000_MJD) / 365.25
    historical = np.interp(year, list(_DELTA_T), list(_DELTA_T.values()))
    return np.where(mjd_utc < UTC_BEGINS, historical, modern) / DAY_S


def tdb_minus_tt(mjd: np.ndarray) -> np.ndarray:
    """In days, to 50 microseconds."""
    anomaly = 6.24008 + 0.01720197 * (mjd - J2000_MJD)  # the Earth's mean anomaly, rad
    return (0.001657 * np.sin(anomaly) + 0.000014 * np.sin(2 * anomaly)) / DAY_S


def utc_and_tt(mjd: np.ndarray, scale: str) -> UtcAndTt:
    """The same instants in UTC and in TT, from dates in "utc", "tai", "tt" or "tdb"."""
    mjd = np.clip(mjd, -_WILDEST_MJD, _WILDEST_MJD)
    if scale == "utc":
        return UtcAndTt(utc=mjd, tt=mjd + _tt_minus_utc(mjd))
    if scale == "tdb":
        tt = mjd - tdb_minus_tt(mjd)
    else:
        tt = mjd + {"tai": TT_MINUS_TAI / DAY_S, "tt": 0.0}[scale]
    return UtcAndTt(utc=tt - _tt_minus_utc(tt - _tt_minus_utc(tt)), tt=tt)


def calendar_to_mjd(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """NaN where there is no such date. The day may have a fraction."""
    whole_year, whole_month, whole_day = (
        np.clip(np.nan_to_num(part, nan=-1), -1, 9999).astype(np.int32)
        for part in (year, month, day)
    )
    _, mjd, status = erfa.ufunc.cal2jd(whole_year, whole_month, whole_day)
    exists = (status == 0) & (whole_year == year) & (whole_month == month)
    return np.where(exists, mjd + (day - whole_day), np.nan)


def historical_to_mjd(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """The same for any year, in the Julian calendar before 1582 October 15. The year 0 is 1 BC."""
    cycles = (np.nan_to_num(year) - 2000) // 4  # of that calendar; 2000 to 2003 are one
    julian = calendar_to_mjd(year - 4 * cycles, month, day) + 1461 * cycles + _JULIAN_LAG_DAYS
    return np.where(julian < _GREGORIAN_BEGINS, julian, calendar_to_mjd(year, month, day))


def iso_dates(mjd: np.ndarray, unit: str = "us") -> np.ndarray:
    """ISO 8601 texts, cut to a NumPy time unit such as "D" or "us"."""
    days = np.floor(mjd)
    within_day = np.rint((mjd - days) * 86_400e6).astype(np.int64)
    microseconds = days.astype(np.int64) * 86_400_000_000 + within_day
    moments = _EPOCH + microseconds.astype("timedelta64[us]")
    return np.datetime_as_string(moments.astype(f"datetime64[{unit}]"))
