"""What to observe tonight."""

import numpy as np
import pyarrow as pa
import pytest
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, SkyCoord, get_body
from astropy.time import Time
from astropy.utils import iers
from nightly import add, by_night, holdings, of_object
from oracle import read_csv
from sky import START, opposition, states_toward, survey_of

import keplink_jax as kl
from keplink_jax.kernels.dynamics.elements import ecliptic_state

NEW_MOON, FULL_MOON = "2023-03-21", "2023-03-06"
HALEAKALA = EarthLocation.from_geodetic(203.74409, 20.70723, 3068)
AXES = ("x_au", "y_au", "z_au", "vx_au_day", "vy_au_day", "vz_au_day")


def table_of(states, **columns):
    names = [f"object{k}" for k in range(len(states))]
    state = dict(zip(AXES, np.asarray(ecliptic_state(states)).T, strict=True))
    return pa.table(
        {"object": names, "epoch_mjd_tt": np.full(len(states), START)} | state | columns
    )


def planned(source, night=NEW_MOON, **telescope):
    return kl.plan(source, station="F51", night=night, progress=False, **telescope)


@pytest.fixture(scope="module")
def all_sky():
    rng = np.random.default_rng(5)
    return np.vstack([states_toward(centre, 1, 1, rng) for centre in rng.normal(size=(40, 3))])


def test_altitudes_and_the_night_are_astropys(all_sky, figure):
    table = planned(table_of(all_sky), min_altitude_deg=35)
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        time = Time(table["best_mjd_utc"].to_numpy(), format="mjd")
        horizon = AltAz(obstime=time, location=HALEAKALA)
        places = SkyCoord(*(table[name].to_numpy() * units.deg for name in ("ra_deg", "dec_deg")))
        altitude = places.transform_to(horizon).alt.deg
        sun = get_body("sun", time, HALEAKALA).transform_to(horizon).alt.deg

        # The 21st there, from dusk to dawn: which objects ever stand high enough in the dark?
        hours = Time(60_025.15 + np.arange(0, 0.6, 0.02), format="mjd")
        through = AltAz(obstime=hours[:, None], location=HALEAKALA)
        is_dark = get_body("sun", hours[:, None], HALEAKALA).transform_to(through).alt.deg < -12
        everyone = kl.ephemeris(table_of(all_sky), station="F51", start=60_025.4, progress=False)
        places = SkyCoord(
            *(everyone[name].to_numpy() * units.deg for name in ("ra_deg", "dec_deg"))
        )
        highest = np.where(is_dark, places.transform_to(through).alt.deg, 0).max(axis=0)
    worst = np.abs(altitude - table["altitude_deg"].to_numpy()).max()
    figure("plan", f"altitudes within {worst:.3f} degrees of astropy's")
    assert worst < 0.01 and altitude.min() > 34.99 and sun.max() < -11.99
    assert np.abs(time.mjd - 60_025.44).max() < 0.25
    listed = np.isin(everyone["object"].to_pylist(), table["object"].to_pylist())
    assert (
        listed[highest > 35.5].all() and not listed[highest < 28].any() and 15 < listed.sum() < 35
    )
    assert table.column_names[:5] == [
        "object",
        "priority",
        "why",
        "best_mjd_utc",
        "lost_after_mjd_utc",
    ]
    assert set(everyone.column_names) < set(table.column_names)


def test_the_moon_and_the_limit_keep_faint_objects_out(all_sky):
    source = table_of(all_sky, h_mag=np.full(len(all_sky), 17.0))
    dark, bright = (planned(source, night, limit_mag=21.5) for night in (NEW_MOON, FULL_MOON))
    assert len(bright) < len(dark) / 2 and len(dark) < len(planned(source))
    assert max(dark["magnitude"].to_pylist()) < 21.5

    moon = get_body("moon", Time(60_010.44, format="mjd")).cartesian.xyz.value
    near = states_toward(moon / np.linalg.norm(moon), 1, 3, np.random.default_rng(0), (20, 21))
    assert len(planned(table_of(near), FULL_MOON)) == 0 and len(planned(table_of(near))) == 3


def sample(count, rng):
    """Objects near opposition, a tenth of them near the Earth, each seen on a few nights."""
    near = states_toward(opposition(), 30, count // 10, rng, (0.2, 0.28), scatter=0.03)
    states = np.vstack([near, states_toward(opposition(), 30, count - len(near), rng)])
    h = np.append(rng.uniform(22, 23, len(near)), rng.uniform(14.5, 18, count - len(near)))
    days = (-4, -3, -2, -1, 1, 4, 9, 15)
    seen = by_night(survey_of(states, dict.fromkeys(days, 3), h=h, noise=0.15))
    last = rng.integers(3, len(days) + 1, count)
    rows = [of_object(seen[day], k) for k in range(count) for day in days[: last[k]]]
    return states, pa.concat_tables(rows)


def test_the_reasons_and_their_order(keplink, tmp_path):
    rng = np.random.default_rng(2)
    near = states_toward(opposition(), 10, 1, rng, (0.2, 0.21), scatter=0.01)
    states = np.vstack([near, states_toward(opposition(), 10, 3, rng)])
    days = (0, 1, 2, 8, 20, 60, 120)
    seen = by_night(survey_of(states, dict.fromkeys(days, 3)))
    nights = {0: days[:5], 1: days[:3], 2: days[:5], 3: days}
    rows = [of_object(seen[day], k) for k, own in nights.items() for day in own]
    table = pa.concat_tables(rows)
    names = [key.partition("@")[0] for key in table["detection_id"].to_pylist()]
    found = planned(table.append_column("object", [names]), field_arcmin=20).to_pydict()
    assert found["object"] == ["object1", "object0", "object2", "object3"]
    assert found["priority"] == [1, 2, 3, 4]
    assert ["near the Earth" in why for why in found["why"]] == [False, True, False, False]
    assert ["submittable" in why for why in found["why"]] == [True, False, False, False]
    soon, _, later, never = found["lost_after_mjd_utc"]
    assert 60_025 < soon < later and never is None and found["why"][3] == "its orbit is safe"
    assert (
        "object1"
        not in planned(table.append_column("object", [names]), field_arcmin=0.02)[
            "object"
        ].to_pylist()
    )

    add(archive := tmp_path / "archive", table)
    command = ("plan", archive, "--station", "F51", "--night", NEW_MOON)
    keplink(*command, "--out", tmp_path / "plan.csv", "--plot", tmp_path / "night.svg")
    (short,) = (row for row in read_csv(tmp_path / "plan.csv") if "submittable" in row["why"])
    assert "object1@0" in holdings(archive)[short["object"]]
    assert short["object"] in (tmp_path / "night.svg").read_text()
    assert (
        "4 too low"
        in keplink(*command, "--min-altitude", 89.9, "--plot", tmp_path / "none.png").err
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--night", NEW_MOON), "needs the observer's code as --station"),
        (("--station", "F51", "--night", "tonight"), "--night 'tonight' is no date"),
        (("--station", "500", "--night", NEW_MOON), "not on the ground"),
        (("--station", "C51", "--night", NEW_MOON), "no fixed place"),
        (("--station", "259", "--night", "2023-06-21"), "the Sun stays above -12 degrees"),
        (("--station", "F51", "--night", NEW_MOON, "--field", 0), "--field must be"),
        (("--station", "F51", "--night", NEW_MOON, "--plot", "night.gif"), "must end in .png"),
    ],
)
def test_what_cannot_be_planned_is_refused(keplink, options, cause):
    assert cause in keplink("plan", "nowhere.csv", *options, code=2).err


def places_of(states, numbers, mjd_utc):
    at = {
        "object": [f"object{k}" for k in numbers],
        "mjd_utc": mjd_utc,
        "station": ["F51"] * len(numbers),
    }
    return kl.ephemeris(table_of(states), at=at, progress=False)


def caught(pointings, states, owner, field_arcmin):
    """The true places of the objects that are in their fields."""
    numbers = [owner[name] for name in pointings["object"].to_pylist()]
    truth = places_of(states, numbers, pointings["mjd_utc"].to_numpy())
    ours, theirs = (
        SkyCoord(own["ra_deg"].to_numpy(), own["dec_deg"].to_numpy(), unit="deg")
        for own in (pointings, truth)
    )
    inside = (
        np.abs(np.array([own.arcmin for own in ours.spherical_offsets_to(theirs)])).max(axis=0)
        < field_arcmin / 2
    )
    return np.array(numbers)[inside], pointings["mjd_utc"].to_numpy()[inside]


@pytest.mark.slow
def test_following_the_plan_recovers_more_than_taking_the_brightest(tmp_path, figure):
    """A telescope takes 15 fields on one night. Two months later, which objects can be found?"""
    states, seen = sample(60, rng := np.random.default_rng(0))
    recovered, telescope = {}, {"limit_mag": 22.0, "field_arcmin": 10.0}
    for way in ("none", "brightest", "plan"):
        add(archive := tmp_path / way, seen)
        owner = {
            name: int(min(keys)[6:].partition("@")[0]) for name, keys in holdings(archive).items()
        }
        table = planned(archive, **telescope)
        table = table.sort_by("magnitude") if way == "brightest" else table
        if way != "none":
            numbers, mjd = caught(table.slice(0, 15), states, owner, telescope["field_arcmin"])
            new = places_of(states, np.repeat(numbers, 3), (mjd[:, None] + [0, 0.01, 0.02]).ravel())
            noisy = {
                name: new[name].to_numpy() + rng.normal(0, 0.15 / 3600, len(new))
                for name in ("ra_deg", "dec_deg")
            }
            add(archive, noisy | {name: new[name] for name in ("mjd_utc", "station")})
        later = kl.ephemeris(archive, station="F51", start=60_085.3, progress=False)
        recovered[way] = len(caught(later, states, owner, telescope["field_arcmin"])[0])
    figure("plan", f"of {len(owner)} linkages, recovered two months later: {recovered}")
    assert recovered["plan"] > recovered["brightest"] >= recovered["none"]
