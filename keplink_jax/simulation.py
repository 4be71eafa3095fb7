"""A synthetic survey with its truth."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from keplink_jax.astrometry import ephemeris
from keplink_jax.astrometry.sky import dot, length, sky_angles, sky_basis
from keplink_jax.astrometry.stations import Station, earth_fixed_to_icrf, mpc_stations
from keplink_jax.astrometry.timescales import utc_and_tt
from keplink_jax.errors import InputError
from keplink_jax.files import refuse_overwrite, write_together
from keplink_jax.io.tables import make_table, table_bytes
from keplink_jax.kernels import listing
from keplink_jax.kernels.constants import ARCSEC, DAY_S
from keplink_jax.kernels.kepler import from_elements
from keplink_jax.search.tiles import Tiled, on_every_device
from keplink_jax.tabulation import describe_orbits

# Range of a (au), range of e, and the scale of a Rayleigh distribution of inclinations (degrees).
POPULATIONS = {
    "main-belt": ((2.1, 3.3), (0.0, 0.28), 8.0),
    "near-earth": ((1.0, 2.6), (0.0, 0.0), 12.0),
    "trojan": ((5.15, 5.27), (0.0, 0.15), 12.0),
    "distant": ((36.0, 50.0), (0.0, 0.2), 8.0),
}
# Nights in a row of one season, and the least days between seasons.
CADENCES = {"years": (1, 60), "seasons": (3, 200), "fortnight": (14, 0)}
FILES = ("observations.csv", "truth.csv", "orbits.csv")
_START, _SLOTS, _CANDIDATES = 58_000, 32, 64
_STATES, _DIRECTIONS = Tiled(from_elements, 256), Tiled(listing.directions, 64, common=1)


class Survey(NamedTuple):
    """Arrow tables: `observations` for `read_observations`, each tracklet's object, and each object's orbit."""

    observations: pa.Table
    truth: pa.Table
    orbits: pa.Table

    def write(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        for name in FILES:
            refuse_overwrite(Path(folder, name), overwrite)
        write_together(Path(folder), {name: table_bytes(table) for name, table in zip(FILES, self, strict=True)})


def draw_elements(rng: np.random.Generator, population: Sequence[str]) -> np.ndarray:
    """One orbit from each of the named populations, at the survey's first night."""
    a, e, tilt = (np.array([POPULATIONS[name][k] for name in population]) for k in range(3))
    a, e = rng.uniform(*a.T), rng.uniform(*e.T)
    e = np.where(np.array(population) == "near-earth", np.abs(1 - rng.uniform(0.7, np.minimum(1.3, a)) / a), e)
    angles = rng.uniform(0, 2 * np.pi, (3, len(a)))
    # Trojans lead or trail Jupiter, whose mean longitude was 3.63 rad then, by 60 degrees.
    longitude = 3.63 + rng.choice([-1, 1], len(a)) * np.pi / 3 + rng.normal(0, 0.2, len(a))
    angles[2] = np.where(np.array(population) == "trojan", longitude - angles[0] - angles[1], angles[2])
    return np.column_stack([a, e, np.radians(rng.rayleigh(tilt)), *angles])


def _directions(state: np.ndarray, mjd_tt: np.ndarray, observer: np.ndarray, planets: Any = None) -> np.ndarray:
    """Unit vectors for (objects, times)."""
    parts = []
    for start in range(0, mjd_tt.shape[1], _SLOTS):
        slots = np.minimum(start + np.arange(_SLOTS), mjd_tt.shape[1] - 1)
        parts.append(
            _DIRECTIONS(planets, state, np.full(len(state), float(_START)), mjd_tt[:, slots], observer[:, slots])
        )
    return sky_basis(*np.moveaxis(np.hstack(parts)[:, : mjd_tt.shape[1]], -1, 0))[0]


def _schedule(
    rng: np.random.Generator, population: np.ndarray, tracklets: int, cadence: str, days: int
) -> tuple[Any, Any]:
    """States, and nights on which each is over 100 degrees from the Sun. Orbits never seen so are drawn again."""
    in_season, apart = CADENCES[cadence]
    seasons = -(-tracklets // in_season)
    state, nights = np.zeros((len(population), 6)), np.zeros((len(population), tracklets), np.int64)
    left = np.arange(len(population))
    for _ in range(200):
        state[left] = _STATES(draw_elements(rng, population[left].tolist()))
        # A survey comes back to the same nights: here every third.
        first = _START + (
            3 * rng.integers(0, days // 3 + 1, (len(left), _CANDIDATES)) if apart else np.zeros((len(left), 1), int)
        )
        earth = ephemeris.earth_position(first.ravel() + 5.0).reshape(*first.shape, 3)
        dark = dot(_directions(state[left], first + 5.0, earth), earth) / length(earth) > np.sin(np.radians(10))
        unseen = []
        for row, own, visible in zip(left, first, dark, strict=True):
            chosen: list[int] = []
            for night in own[visible].tolist():
                chosen += (
                    [night] if len(chosen) < seasons and all(abs(night - other) >= apart for other in chosen) else []
                )
            if len(chosen) < seasons:
                unseen.append(row)
                continue
            offsets = [rng.permutation(15 if in_season > 1 else 1)[:in_season] for _ in chosen]
            nights[row] = np.sort((np.array(chosen)[:, None] + offsets).T.ravel()[:tracklets])
        if not len(left := np.array(unseen, np.int64)):
            return state, nights
    raise InputError(
        f"{tracklets} tracklets an object do not fit the cadence {cadence!r} in {days} days; ask for more years"
    )


def _by_station(value: float | Mapping[str, float], stations: Sequence[str], default: float) -> np.ndarray:
    if not isinstance(value, Mapping):
        return np.full(len(stations), float(value))
    if unknown := set(value) - set(stations):
        raise InputError(f"{', '.join(sorted(unknown))} is not among the survey's stations")
    return np.array([value.get(code, default) for code in stations])


def simulate(
    objects: int = 100,
    *,
    populations: Sequence[str] = ("main-belt",),
    stations: Sequence[str] = ("F51",),
    cadence: str = "years",
    tracklets: int = 5,
    years: float = 8.0,
    noise_arcsec: float | Mapping[str, float] = 0.1,
    clock_offset_s: Mapping[str, float] | None = None,
    unrelated: int = 0,
    n_body: bool = True,
    seed: int = 0,
) -> Survey:
    """Tracklets of four detections over an hour, on nights when the object is far from the Sun.

    Args:
        objects: How many, shared equally among the `populations`: "main-belt", "near-earth", "trojan", "distant".
        stations: Each tracklet is by one of these, at random.
        cadence: "years" (nights 60 days or more apart), "seasons" (up to three nights in each) or "fortnight".
        tracklets: For each object, within `years`.
        noise_arcsec: Gaussian, for all stations or by station. The table states it as each detection's error.
        clock_offset_s: By station, what is added to the recorded times.
        unrelated: Further objects with one tracklet each.
        n_body: Otherwise the orbits are conics.
    """
    for value, allowed in ((cadence, list(CADENCES)), *((name, list(POPULATIONS)) for name in populations)):
        if value not in allowed:
            raise InputError(f"{value!r} is not one of {', '.join(allowed)}")
    sites = [mpc_stations().get(code, Station()) for code in stations]
    if not sites or not np.isfinite([site.longitude_deg for site in sites]).all():
        raise InputError(f"{', '.join(stations)}: every station must be a ground station in the MPC's list")
    noise, clock = _by_station(noise_arcsec, stations, 0.1), _by_station(clock_offset_s or {}, stations, 0.0)
    sensible = (
        min(objects, unrelated, seed, noise.min()) >= 0
        and objects + unrelated > 0
        and tracklets > 0
        and 0 < years < 500
    )
    if not sensible or not populations or (cadence == "fortnight" and tracklets > CADENCES[cadence][0]):
        raise InputError(
            "counts, seed and noise must not be negative, and a fortnight holds 14 tracklets an object at most"
        )

    rng, count = np.random.default_rng(seed), objects + unrelated
    population = np.resize(np.array(populations), count)
    state, night = _schedule(rng, population, tracklets, cadence, int(years * 365.25))
    site = rng.integers(len(sites), size=night.shape)
    longitude = (np.array([s.longitude_deg for s in sites]) + 180) % 360 - 180
    mjd_utc = (night + 1 - longitude[site] / 360 + rng.uniform(-0.1, 0.06, night.shape))[..., None] + np.arange(4) / 72
    site, mjd_utc = np.repeat(site.ravel(), 4), mjd_utc.ravel()
    mjd_tt = utc_and_tt(mjd_utc, "utc")[1]
    observer = ephemeris.earth_position(mjd_tt) + earth_fixed_to_icrf(
        np.array([s.earth_fixed() for s in sites])[site], mjd_utc
    )
    planets = on_every_device(ephemeris.planets(_START, mjd_tt.max())) if n_body else None
    sight = _directions(state, mjd_tt.reshape(count, -1), observer.reshape(count, -1, 3), planets).reshape(-1, 3)
    ra, dec = sky_angles(sight + (noise[site] * ARCSEC)[:, None] * rng.normal(size=sight.shape))

    owner = np.repeat(np.arange(count), tracklets)
    seen = (owner < objects) | (np.tile(np.arange(tracklets), count) == owner % tracklets)
    seen = rng.permutation(np.flatnonzero(seen & np.isfinite(ra).reshape(-1, 4).all(axis=1)))
    names = np.array([f"t{k:06d}" for k in range(len(seen))], object)
    labels = np.array([f"object{k + 1}" if k < objects else f"lone{k + 1 - objects}" for k in range(count)], object)
    rows, codes = (4 * seen[:, None] + np.arange(4)).ravel(), np.array(stations, object)[site]
    observations = {
        "tracklet": np.repeat(names, 4),
        "mjd_utc": (mjd_utc + clock[site] / DAY_S)[rows],
        "ra_deg": np.degrees(ra[rows]),
        "dec_deg": np.degrees(dec[rows]),
        "station": codes[rows],
        "sigma_arcsec": np.where(noise > 0, noise, np.nan)[site[rows]],
    }
    truth = {"tracklet": names, "object": labels[owner[seen]], "station": codes[4 * seen], "night": night.ravel()[seen]}
    orbits = {"object": labels, "population": population, **describe_orbits(np.full(count, float(_START)), state)}
    return Survey(*map(make_table, (observations, truth, orbits)))
