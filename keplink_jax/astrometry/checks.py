"""Refusing the records whose values are impossible."""

from collections.abc import Callable, Mapping

import numpy as np

from keplink_jax.astrometry.records import Frame, Ledger, Records
from keplink_jax.astrometry.solar_system import FIRST_MJD, LAST_MJD
from keplink_jax.astrometry.stations import Station
from keplink_jax.kernels.constants import DAY_S
from keplink_jax.runtime.errors import Option
from keplink_jax.runtime.groups import factorize

_POSSIBLE_ERRORS_ARCSEC = (1e-9, 1e5)  # beyond these a weight would swamp, or vanish in, a fit
_FARTHEST_OBSERVER_AU = 1e3  # beyond any spacecraft, so a unit was mistaken


def check_records(records: Records, stations: Mapping[str, Station], ledger: Ledger) -> Records:
    """Those of the current source that pass. The ledger gets the others, each with its cause."""
    r, good = records, np.ones(len(records), bool)

    def refuse(bad: np.ndarray, reason: Callable[[int], str]) -> None:
        good[:] &= ledger.screen(bad, r.line, reason)

    unnamed = r.unnamed  # these may stand beside designated objects, but not beside tracklets
    refuse(
        unnamed & (~unnamed & (r.mpc_name == "")).any(),
        lambda _: f"no tracklet name or designation; {Option.UNGROUPED} ignores all the names",
    )
    refuse(
        ~((r.ra_deg >= 0) & (r.ra_deg <= 360)),
        lambda i: f"right ascension {r.ra_deg[i]} is not in 0 to 360 degrees",
    )
    refuse(
        ~(np.abs(r.dec_deg) <= 90),
        lambda i: f"declination {r.dec_deg[i]} is not in -90 to 90 degrees",
    )
    refuse(
        ~((r.mjd_tt > FIRST_MJD) & (r.mjd_tt < LAST_MJD)),
        lambda i: (
            f"the date (MJD {r.mjd_utc[i]:.3f}) is outside the ephemeris, which covers 1553 to 2646"
        ),
    )
    stated, (least, most) = np.stack([r.rms_ra, r.rms_dec]), _POSSIBLE_ERRORS_ARCSEC
    refuse(
        np.logical_or.reduce((stated < least) | (stated > most)),
        lambda i: f"impossible astrometric errors {r.rms_ra[i]}, {r.rms_dec[i]} arcsec",
    )
    refuse(
        np.abs(r.rms_correlation) >= 1,
        lambda i: f"correlation {r.rms_correlation[i]} is not between -1 and 1",
    )
    refuse(
        (r.rms_time < 0) | (r.rms_time > DAY_S),
        lambda i: f"impossible error of the time, {r.rms_time[i]} s",
    )

    codes, which = factorize(r.station)
    known = np.array([code in stations for code in codes], bool)[which]
    placed = np.isfinite([stations.get(code, Station()).longitude_deg for code in codes])[which]
    refuse(
        ~known
        & ((r.frame == Frame.STATION) | ((r.station == "") & (r.frame != Frame.HELIOCENTRIC))),
        lambda i: (
            f"unknown station {r.station[i]!r}; {Option.STATIONS} takes a newer or private list"
        ),
    )
    refuse(
        ~placed & (r.frame == Frame.STATION),
        lambda i: (
            f"station {r.station[i]} is a spacecraft or roving observer, and no position is given"
        ),
    )
    refuse(
        (r.frame != Frame.STATION) & ~(np.abs(r.offset) < _FARTHEST_OBSERVER_AU).all(axis=1),
        lambda _: "the observer's position is incomplete or impossible",
    )
    return r if good.all() else r[good]
