"""Elements as a catalogue gives them, and how wrong they may be. docs/known.md has the rules."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.orbit_classes import shape_of
from keplink_jax.astrometry.records import Ledger
from keplink_jax.astrometry.solar_system import FIRST_MJD, LAST_MJD, pluto_state
from keplink_jax.io.observations.designations import is_comet
from keplink_jax.io.results.mpc import APPARITION_DAYS
from keplink_jax.kernels.constants import ARCSEC, MU
from keplink_jax.kernels.dynamics.elements import Conic
from keplink_jax.kernels.dynamics.forces import SAME_BODY
from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.kernels.numerics.sphere import length
from keplink_jax.kernels.stages.known import conic_states
from keplink_jax.runtime.groups import factorize
from keplink_jax.runtime.rows import Rows
from keplink_jax.runtime.tiles import Tiled

_STATES = Tiled(conic_states, lanes=1024)
# The drift in longitude that U = 0 stays below, in rad/day, and its factor from one U to the next.
_U_ZERO, _U_FACTOR = ARCSEC / 3652.5, 4.4
# That bound is three sigma, and an orbit lies about halfway down its class.
_U_SIGMAS = 3 * _U_FACTOR**0.5
# Where there is no U: its usual value for arcs of so many days, and for an arc that is not given.
_ARC_DAYS, _ARC_U = (1, 5, 20, 60, 200, 800, 3000), (10, 8, 7, 5.5, 4, 2, 1)
_NUMBERED_U, _UNNUMBERED_U = 0, 4
_ASSUMED_U = 10  # for the letters E and F, where the eccentricity was not measured
# Shares of a state: what other force models leave, and what jets do to a comet.
LEAST_RELATIVE_SIGMA, _COMET_BLUR = 3e-8, 1e-5
_MOST_RELATIVE_SIGMA = 0.2  # an orbit that was only guessed is still that of a bound body


@dataclass
class Published(Rows):
    """Angles are in degrees and dates are MJD. What is not given is NaN."""

    line: np.ndarray
    name: np.ndarray  # unpacked
    epoch: np.ndarray
    a: np.ndarray
    q: np.ndarray
    e: np.ndarray
    inclination: np.ndarray
    node: np.ndarray
    perihelion: np.ndarray
    mean_anomaly: np.ndarray
    perihelion_date: np.ndarray
    rounding: np.ndarray  # the coarsest step of a last digit, as a share of the state
    h: np.ndarray
    u: np.ndarray
    arc_days: np.ndarray
    apparitions: np.ndarray
    last_seen: np.ndarray
    force: np.ndarray  # as in `Catalogue`

    @classmethod
    def of(cls, line: np.ndarray, **given: np.ndarray) -> Self:
        absent = {name: np.full(len(line), np.nan) for name in cls.__dataclass_fields__}
        return cls(**absent | {"line": line, "force": np.full(len(line), None)} | given)


def uncertainty_codes(codes: np.ndarray) -> np.ndarray:
    """U from its text in any format; NaN where it says nothing, as D does."""

    def meant(code: str) -> float:
        if re.fullmatch(r"(\d|10)(\.0*)?", code):
            return float(code)
        return _ASSUMED_U if code.upper() in ("E", "F") else np.nan

    distinct, which = factorize(codes)
    return np.array([meant(own.strip()) for own in distinct], float)[which]


def _with_plutos_barycentre(state: np.ndarray, epoch: np.ndarray, ledger: Ledger) -> np.ndarray:
    """Some give Pluto's own centre, whose swing about Charon would grow to arcminutes."""
    shape = shape_of(state)
    near = np.flatnonzero((np.abs(shape.q - 29.6) < 1) & (np.abs(shape.e - 0.25) < 0.02))
    if len(near):
        pluto = pluto_state(epoch[near])
        is_it = (length((state[near] - pluto).reshape(-1, 2, 3)) < SAME_BODY).all(axis=1)
        state = np.array(state)
        state[near[is_it]] = pluto[is_it]
        ledger.count("orbits of Pluto, replaced by its system's in DE440", is_it.sum())
    return state


def states_on(conic: Conic, days: np.ndarray) -> np.ndarray:
    """So long after perihelion."""
    return np.asarray(_STATES(conic=conic, days=days)) if len(days) else np.zeros((0, 6))


def _relative_sigma(
    rows: Published, q: np.ndarray, numbered: np.ndarray, comet: np.ndarray
) -> np.ndarray:
    by_arc = np.interp(np.log(np.maximum(rows.arc_days, 1)), np.log(_ARC_DAYS), _ARC_U)
    usual = np.where(numbered, _NUMBERED_U, np.nan_to_num(by_arc, nan=_UNNUMBERED_U))
    drift = _U_ZERO * _U_FACTOR ** np.where(np.isnan(rows.u), usual, rows.u) / _U_SIGMAS
    # The share of the state that changes the mean motion by as much, seen where it is brightest.
    a = q / (1 - np.minimum(rows.e, 0.99))
    nearness = a / np.clip(1.0, q, a)
    of_motion = drift / np.sqrt(MU / a**3) / (3 * np.hypot(2 * nearness - 1, nearness))
    own = np.where(comet, np.where(np.isnan(rows.u), 0, np.minimum(of_motion, 1e-3)), of_motion)
    least = np.where(comet, _COMET_BLUR, LEAST_RELATIVE_SIGMA)
    whole = np.sqrt(own**2 + least**2 + np.nan_to_num(rows.rounding) ** 2 / 12)
    return np.asarray(np.minimum(whole, _MOST_RELATIVE_SIGMA))


def catalogue_of(rows: Published, ledger: Ledger) -> Catalogue:
    """The ledger gets the rows that are impossible, and counts those that are only of no use."""
    impossible = (rows.e < 0) | (rows.q <= 0) | (rows.a * (1 - rows.e) < 0) | (rows.a == 0)
    impossible |= (rows.inclination < 0) | (rows.inclination > 180)

    def described(k: int) -> str:
        size = f"q {rows.q[k]:g}" if np.isnan(rows.a[k]) else f"a {rows.a[k]:g}"
        return f"{size}, e {rows.e[k]:g} and i {rows.inclination[k]:g} are no orbit"

    rows = rows[ledger.screen(impossible, rows.line, described)]
    # The axis and the anomaly come first where they serve, since the period then has most digits.
    q = np.where(
        np.isnan(rows.q) | (rows.e < 0.9) & np.isfinite(rows.a), rows.a * (1 - rows.e), rows.q
    )
    epoch = np.where(
        np.isnan(rows.epoch) & np.isnan(rows.mean_anomaly), rows.perihelion_date, rows.epoch
    )
    anomaly = np.radians(
        np.where(rows.e < 1, (rows.mean_anomaly + 180) % 360 - 180, rows.mean_anomaly)
    )
    by_anomaly = anomaly * np.sqrt((q / np.where(rows.e == 1, np.nan, abs(1 - rows.e))) ** 3 / MU)
    by_date = epoch - rows.perihelion_date
    days = np.where(
        np.isnan(by_date) | (rows.e < 0.9) & np.isfinite(by_anomaly), by_anomaly, by_date
    )
    conic = Conic(q, rows.e, *np.radians([rows.inclination, rows.node, rows.perihelion]))

    whole = np.isfinite(sum(conic) + days + epoch)
    dated = (epoch > FIRST_MJD) & (epoch < LAST_MJD)
    ledger.count("orbits with an element missing, left out", (~whole).sum())
    ledger.count("orbits whose epoch is outside 1553 to 2646, left out", (whole & ~dated).sum())
    kept = whole & dated
    rows, epoch, conic = rows[kept], epoch[kept], Conic._make(own[kept] for own in conic)
    state = _with_plutos_barycentre(states_on(conic, days[kept]), epoch, ledger)

    numbered = np.array([name.isdigit() for name in rows.name], bool)
    comet = np.array([is_comet(name) for name in rows.name], bool)
    return Catalogue.of(
        rows.name,
        Orbit(state, epoch),
        h=np.where(comet, np.nan, rows.h),  # a comet's means something else
        force=rows.force,
        relative_sigma=_relative_sigma(rows, q[kept], numbered, comet),
        last_seen=np.where(
            (rows.last_seen > FIRST_MJD) & (rows.last_seen < LAST_MJD), rows.last_seen, epoch
        ),
        recovered=np.where(
            np.isnan(rows.apparitions),
            numbered | (rows.arc_days > APPARITION_DAYS),
            rows.apparitions > 1,
        ),
    )
