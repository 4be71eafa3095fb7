"""Seeded properties: what is written reads back, and no damage to a file gives a traceback."""

import contextlib
import importlib
from importlib.resources import files

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from lxml import etree
from oracle import separation
from samples import OBS80, SPACECRAFT, STATION_FILES, TEXTS, attributable_table

import keplink_jax as kl
from keplink_jax.api.observations import as_internal
from keplink_jax.io.observations.ades import format_psv
from keplink_jax.io.observations.obs80_writer import format_obs80
from keplink_jax.io.tabular.write import table_bytes, write_table

OBSERVERS = [
    ("F51", "", None, None, None, None),
    ("000", "", None, None, None, None),
    ("C51", "ICRF_KM", 399, -5812.345, 3210.9876, 1543.2109),
    ("258", "ICRF_AU", 399, 0.0075, -0.0062, 0.0001),
    ("247", "WGS84", 399, 289.25, -30.24, 2663.0),
]
DETECTION = st.fixed_dictionaries(
    {
        "mjd_utc": st.floats(20_000, 70_000) | st.sampled_from([57_753.9999999, 60_000.0]),
        "ra": st.floats(0, 360, exclude_max=True) | st.just(359.9999999999),
        "dec": st.floats(-90, 90) | st.just(-0.99999999),
        "rmsRA": st.floats(0.001, 50),
        "rmsDec": st.floats(0.001, 50),
        "rmsCorr": st.floats(-0.99, 0.99),
        "mag": st.floats(0, 30),
        "observer": st.sampled_from(OBSERVERS),
    }
)
DETECTIONS = st.lists(DETECTION, min_size=1, max_size=5)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("round_trips") / "file"


def observe(detections):
    rows = [
        {
            **d,
            **dict(zip(("stn", "sys", "ctr", "pos1", "pos2", "pos3"), d["observer"], strict=True)),
        }
        for d in detections
    ]
    table = {name: [row[name] for row in rows] for name in rows[0] if name != "observer"}
    return kl.read_observations({**table, "trkSub": [f"t{k}" for k in range(len(rows))]})


@pytest.mark.parametrize(
    ("write", "seconds", "arcsec", "km"),
    [(format_psv, 1e-5, 1e-5, 0.01), (format_obs80, 0.044, 0.01, 2)],
)
@settings(max_examples=60)
@given(detections=DETECTIONS)
def test_mpc_formats(path, write, seconds, arcsec, km, detections):
    before = observe(detections)
    path.write_text(write(as_internal(before).records, before.tracklets))
    after = kl.read_observations(path)
    assert after.tracklets.tolist() == before.tracklets.tolist()
    assert after.station.tolist() == before.station.tolist()
    assert (
        np.abs(as_internal(after).records.mjd_utc - as_internal(before).records.mjd_utc).max()
        * 86_400
        < seconds
    )
    assert separation(after.ra, after.dec, before.ra, before.dec).max() < arcsec
    assert (
        np.abs(as_internal(after).records.magnitude - as_internal(before).records.magnitude).max()
        < 0.0051
    )
    assert not (
        np.abs(as_internal(after).records.offset - as_internal(before).records.offset) * 1.5e8 > km
    ).any()


@settings(max_examples=25)
@given(detections=DETECTIONS)
def test_ades_output_meets_the_official_schema(path, detections):
    from ades import psvtoxml

    obs = observe(detections)
    path.write_text(format_psv(as_internal(obs).records, obs.tracklets))
    importlib.reload(psvtoxml)  # it keeps the state of its last file
    psvtoxml.psvtoxml(str(path), str(path.with_suffix(".xml")))
    schema = etree.XMLSchema(
        etree.fromstring(files("ades").joinpath("data/xsd/general.xsd").read_bytes())
    )
    schema.assertValid(etree.fromstring(path.with_suffix(".xml").read_bytes()))
    np.testing.assert_allclose(
        kl.read_observations(path.with_suffix(".xml")).sigma, obs.sigma, rtol=0.01
    )


NAMES = st.text("=+-@'\",;|<>& é0aZ#", min_size=1, max_size=8).filter(
    lambda name: name == name.strip()
)
# Error ellipses so thin that one axis could drown the other's digits.
LONG_EAST = {"ra": 0.0, "dec": -1.0, "rmsRA": 50.0, "rmsDec": 0.001, "rmsCorr": 0.0}
LONG_NORTH = {"ra": 0.0, "dec": 0.0, "rmsRA": 0.001, "rmsDec": 29.0, "rmsCorr": 0.0}


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
@settings(max_examples=40)
@given(name=NAMES, start=DETECTION, count=st.integers(1, 5), rate=st.floats(-3, 3))
@example(name="long east", start=LONG_EAST, count=2, rate=1.0)
@example(name="long north", start=LONG_NORTH, count=3, rate=2.0)
def test_attributables_with_any_name(path, suffix, name, start, count, rate):
    step = 0.01 * np.arange(count) ** 1.3
    table = {key: np.full(count, start[key]) for key in ("rmsRA", "rmsDec", "rmsCorr")}
    table |= {"ra": (start["ra"] + rate * step) % 360, "dec": 0.98 * start["dec"] + 0.1 * step}
    obs = kl.read_observations(
        {**table, "tracklet": [name] * count, "mjd_utc": 60_000.4 + step}, station="F51"
    )
    before = kl.attributables(obs)
    write_table(path.with_suffix(suffix), [attributable_table(obs, before)])
    again = kl.read_observations(path.with_suffix(suffix))
    after = kl.attributables(again)
    assert again.tracklets.tolist() == obs.tracklets.tolist()
    assert separation(*after.angles[0, :2], *before.angles[0, :2]) < 1e-6
    np.testing.assert_allclose(after.angles[0, 2:], before.angles[0, 2:], rtol=1e-7, atol=1e-10)
    np.testing.assert_allclose(after.observer_velocity, before.observer_velocity, atol=1e-12)
    np.testing.assert_allclose(
        after.covariance[0, :2, :2], before.covariance[0, :2, :2], rtol=1e-9, atol=1e-30
    )


def samples():
    obs = observe(
        [
            {"mjd_utc": 60_000.0, "ra": 1.0, "dec": 2.0, "rmsRA": 0.1, "observer": each}
            for each in OBSERVERS
        ]
    )
    ready = attributable_table(obs, kl.attributables(obs))
    texts = [
        *TEXTS.values(),
        OBS80 + SPACECRAFT,
        format_psv(as_internal(obs).records, obs.tracklets),
    ]
    return [
        *(text.encode() for text in texts),
        table_bytes(ready),
        table_bytes(ready, parquet=True),
    ]


PIECES = st.binary(max_size=4) | st.sampled_from(
    [b"\n", b",", b"|", b'"', b"-", b"1e999", b"1e300", b"nan", b"<", b"99", b" "]
)
EDITS = st.lists(st.tuples(st.integers(0, 9999), st.integers(0, 5), PIECES), min_size=1, max_size=4)


def mutated(content, edits):
    for position, removed, inserted in edits:
        at = position * 7919 % len(content)
        content = content[:at] + inserted + content[at + (removed or len(inserted)) :]
    return content


@settings(max_examples=1200)
@given(content=st.sampled_from(samples()), edits=EDITS, skip_bad=st.booleans())
def test_a_damaged_file_is_read_or_refused_by_name(path, content, edits, skip_bad):
    path.write_bytes(mutated(content, edits))
    try:
        att = kl.attributables(kl.read_observations(path, skip_bad=skip_bad))
    except kl.InputError as error:
        assert str(path) in str(error)
    else:
        assert np.isfinite(att.angles).all()


@settings(max_examples=150)
@given(listing=st.sampled_from(STATION_FILES), edits=EDITS)
def test_a_damaged_station_file_is_read_or_refused(path, listing, edits):
    path.write_bytes(mutated(listing.encode(), edits))
    table = {
        "tracklet": ["a"],
        "mjd_utc": [60_000.0],
        "ra": [1.0],
        "dec": [1.0],
        "station": ["QQ9"],
    }
    with contextlib.suppress(kl.InputError):
        assert np.isfinite(kl.read_observations(table, stations=path).observer_position).all()


def test_absent_columns_take_no_memory_and_stay_absent(path):
    path.write_text(OBS80)
    records = as_internal(kl.read_observations(path)).records
    for own in (records, records[::-1], records[np.array([1, 0, 1])]):
        assert own.rms_time.strides == (0,) and np.isnan(own.rms_time).all()
        assert len(own.rms_time) == len(own.mjd_utc) > 1
    assert records[::-1].mjd_utc.tolist() == records.mjd_utc.tolist()[::-1]
