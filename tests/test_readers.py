"""Every format, saved in the ways people save it. All records here are invented."""

import gzip
import io
import json
import re
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy import units
from astropy.table import QTable, Table
from astropy.time import Time
from oracle import ARCSEC, read_csv, separation

import keplink_jax as kl
from keplink_jax.io import source
from keplink_jax.io.observations.designations import read_designation

OBS80 = """\
     ab12345  C2021 03 14.41250023 59 58.800-00 12 36.00         21.4 wV     F51
     ab12345  C2021 03 14.43750023 59 59.400-00 12 37.80         21.4 wV     F51
     ab12345  C2021 03 14.46250000 00 00.000-00 12 39.60         21.4 wV     F51
"""
CSV = """\
tracklet,mjd_utc,ra_deg,dec_deg,station
ab12345,59287.4125,359.995,-0.21,F51
ab12345,59287.4375,359.9975,-0.2105,F51
ab12345,59287.4625,0.0,-0.211,F51
"""
ADES = """\
trkSub,mode,stn,obsTime,ra,dec
ab12345,CCD,F51,2021-03-14T09:54:00Z,359.995,-0.21
ab12345,CCD,F51,2021-03-14T10:30:00.000Z,359.9975,-0.2105
ab12345,CCD,F51,2021-03-14T11:06:00.0Z,0.0,-0.211
"""
PSV = "# version=2022\n# observatory\n! name Haleakalá\n" + ADES.replace(",", " | ")
_ELEMENTS = [
    "".join(f"<{k}>{v}</{k}>" for k, v in row.items())
    for row in pd.read_csv(io.StringIO(ADES)).to_dict("records")
]
XML = (
    '<ades version="2022">\n'
    + "".join(f"<optical>{fields}</optical>\n" for fields in _ELEMENTS)
    + "</ades>\n"
)
TEXTS = {"obs80": OBS80, "csv": CSV, "ades csv": ADES, "psv": PSV, "xml": XML}
SAVED = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "empty rows": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}
RETYPED = {
    "semicolons": CSV.replace(",", ";").replace(".", ","),
    "tabs": CSV.replace(",", "\t"),
    "spaces": CSV.replace(",", "   "),
    "upper case": CSV.upper().replace("AB1", "ab1"),
    "lower case": ADES.lower(),
    "title": "Night log, März\n\n" + CSV + ",,,,\n",
    "title over records": "Night log\nCOD F51\nOBS A. Person\n" + OBS80,
    "title over psv": "Night log\n" + PSV,
    "space in date": ADES.replace("14T", "14 ").replace("Z", ""),
    "slashes": ADES.replace("2021-03-14T", "2021/03/14 "),
    "day first": ADES.replace("2021-03-14T", "14.03.2021 "),
    "month first": ADES.replace("2021-03-14T", "3/14/2021 "),
    "month name": ADES.replace("2021-03-14T", "14 Mar 2021 "),
    "time zone": ADES.replace("09:54:00Z", "11:54:00+02:00"),
    "julian date": CSV.replace("mjd", "JD").replace("59287.4", "2459287.9"),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "input").write_bytes(content.encode() if isinstance(content, str) else content)
        return kl.read_observations(tmp_path / "input", **options)

    return read


def assert_is_the_sample(obs):
    att = kl.attributables(obs)
    assert obs.tracklets.tolist() == ["ab12345"]
    assert obs.station.tolist() == ["F51"] * 3
    np.testing.assert_allclose(
        np.degrees(att.angles[0]), [359.9975, -0.2105, 0.1, -0.02], rtol=0, atol=2e-8
    )
    assert att.epoch[0] == pytest.approx(59287.4375 + 69.184 / 86400, abs=1e-9)
    assert np.sqrt(att.covariance[0, 3, 3]) / ARCSEC == pytest.approx(
        0.12 / 0.025 / np.sqrt(2), rel=1e-5
    )


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("kind", TEXTS)
def test_every_format_however_it_is_saved(read, kind, saved):
    assert_is_the_sample(read(SAVED[saved](TEXTS[kind])))


@pytest.mark.parametrize("kind", RETYPED)
def test_however_it_is_typed(read, kind):
    assert_is_the_sample(read(RETYPED[kind].encode("cp1252")))


def test_tables_in_memory_parquet_and_standard_input(tmp_path, monkeypatch):
    frame = pd.read_csv(io.StringIO(CSV))
    dated = pd.read_csv(io.StringIO(ADES)).assign(
        obsTime=lambda f: pd.to_datetime(f.obsTime, format="ISO8601")
    )
    pq.write_table(pa.table(frame), tmp_path / "table")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(PSV.encode()))))
    for given in (
        frame,
        dated,
        pa.table(frame),
        frame.to_dict("list"),
        frame.to_records(),
        tmp_path / "table",
        "-",
    ):
        assert_is_the_sample(kl.read_observations(given))


def test_an_astropy_table_brings_its_units_and_time_scale():
    frame = pd.read_csv(io.StringIO(CSV))
    columns = {
        "tracklet": frame.tracklet.to_numpy("S8"),
        "station": ["F51"] * 3,
        "dec": frame.dec_deg.to_numpy() * units.deg,
    }
    columns |= {
        "ra": np.radians(frame.ra_deg.to_numpy()) * units.rad,
        "time": Time(frame.mjd_utc + 37 / 86_400, format="mjd", scale="tai"),
    }
    for kind in (Table, QTable):
        assert_is_the_sample(kl.read_observations(kind(columns)))


def test_rubin_columns_are_tai_and_degrees(read):
    header = "diaSourceId,ssObjectId,midpointMjdTai,ra,dec,raErr,decErr\n"
    rows = "1,9007199254740993,60800.1,10,-20,1e-5,2e-5\n"
    rows += "2,9007199254740993,60800.2,10.01,-20,1e-5,2e-5\n"
    obs = read(header + rows)
    assert obs.tracklets.tolist() == ["9007199254740993"]
    assert obs.station[0] == "X05"
    assert obs.mjd_tt[0] == pytest.approx(60800.1 + 32.184 / 86400, abs=1e-10)
    np.testing.assert_allclose(np.degrees(obs.sigma[0]), [1e-5, 2e-5])


def test_options_settle_what_the_file_leaves_open(read):
    text = CSV.replace("tracklet,mjd_utc,ra_deg,dec_deg,station", "id,mjd,alpha,delta").replace(
        ",F51", ""
    )
    columns = {"tracklet": "id", "ra_deg": "alpha", "dec_deg": "delta"}
    assert_is_the_sample(read(text, columns=columns, time_scale="utc", station="F51"))
    dates = ADES.replace("2021-03-14T", "01/02/2021 ")
    assert read(dates, date_order="dmy").mjd_tt[0] - read(dates, date_order="mdy").mjd_tt[
        0
    ] == pytest.approx(30)
    assert read(CSV.replace("ab1", "é").encode("cp1252"), encoding="cp1252").tracklets[0] == "é2345"


SPACECRAFT = """\
     ab12346  S2021 03 14.50000 10 11 12.13 +14 15 16.1                L     C51
     ab12346  s2021 03 14.50000 1 + 5000.1234 - 4500.5000 +  900.2500        C51
"""
REFUSED = [
    (CSV.replace("mjd_utc", "mjd"), "line 1.*time_scale="),
    (
        CSV.replace("station", "station,sigma").replace("F51", "F51,0.1"),
        "line 1.*unit.*columns={'sigma_arcsec': 'sigma'}",
    ),
    (ADES.replace("2021-03-14T", "01/02/2021 "), "date_order="),
    (ADES.replace("T10:30:00.000Z", ""), "line 3.*not a date with a time"),
    (ADES.replace("03-14T10", "02-30T10"), "line 3.*not a date"),
    (CSV.replace("tracklet", "flux"), "no tracklet names"),
    (CSV.replace(",station", "").replace(",F51", ""), "station="),
    (CSV.replace("-0.211,F51", "-0.211,QQ9"), "line 4.*unknown station 'QQ9'"),
    (CSV.replace("F51", "C51"), "line 2.*spacecraft"),
    (CSV.replace("59287.4375", "2459287.4"), "line 3.*outside the ephemeris"),
    (CSV.replace("-0.2105", "-91"), "line 3.*declination"),
    (CSV.replace("359.995", "35x.995"), "line 2.*not a number"),
    (CSV.replace("359.995", "359,995"), "line 2.*6 fields"),
    (CSV.replace("ab12345", '"ab12345', 1), "line 2.*quote"),
    (CSV.replace("dec_deg", "ra_deg"), "more than one column"),
    (CSV.replace("ab1", "é").encode("cp1252"), "line 2.*encoding="),
    (OBS80.replace("23 59 59.4", "23 61 59.4"), "line 2.*right ascension"),
    (OBS80[:-10], "line 3.*80"),
    (SPACECRAFT[:81], "line 1.*position line is missing"),
    (SPACECRAFT + SPACECRAFT[81:], "line 3.*does not match"),
    (XML[:-20], "line 4.*malformed"),
    ('<!DOCTYPE ades [<!ENTITY a "F51">]>\n' + XML.replace("F51", "&a;"), "line 1.*entity"),
    (
        '<!DOCTYPE ades [<!ENTITY a SYSTEM "absent.txt">]>\n' + XML.replace("F51", "&a;"),
        "line 1.*entity",
    ),
    ("", "empty"),
    (CSV.split("\n")[0], "no usable observations"),
    (gzip.compress(CSV.encode())[:-12], "cannot be read"),
    (gzip.compress(CSV.encode() + b"x" * 10**7), "line 5.*longer than"),
    (b"PAR1 and then nothing", "Parquet"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_bad_or_ambiguous_input_names_its_place_and_cause(read, content, message):
    with pytest.raises(kl.InputError, match=f"input.*{message}") as raised:
        read(content)
    assert not re.search("--[a-z]", str(raised.value))


@pytest.mark.parametrize(
    ("content", "flag"),
    [
        (CSV.replace("mjd_utc", "mjd"), "--time-scale"),
        (
            CSV.replace("station", "station,sigma").replace("F51", "F51,0.1"),
            "--column sigma_arcsec=sigma",
        ),
        (ADES.replace("2021-03-14T", "01/02/2021 "), "--date-order"),
        (CSV.replace(",station", "").replace(",F51", ""), "--station, or --column station=HEADER"),
        (CSV.replace("ab1", "é"), "--encoding"),
        (CSV.replace("F51", "QQ9"), "--stations"),
        (CSV.replace("359.995", "x"), "--skip-bad"),
    ],
    ids=lambda value: value if value.startswith("--") else "",
)
def test_a_command_names_its_flags_instead(keplink, tmp_path, content, flag):
    (tmp_path / "input").write_bytes(content.encode("cp1252"))
    assert flag in keplink("attributables", tmp_path / "input", code=2).err


def test_limits_hold_inside_a_gzip(read, monkeypatch):
    with pytest.raises(kl.InputError, match="30,000,000 lines"):
        read(gzip.compress(b"\n" * 31_000_000, 1))
    monkeypatch.setattr(source, "MAX_BYTES", 1000)
    with pytest.raises(kl.InputError, match="larger than the limit"):
        read(gzip.compress(CSV.encode() * 100))


def test_skip_bad_lists_the_lines_beside_the_results(keplink, tmp_path):
    (tmp_path / "in.obs").write_text(OBS80 + OBS80[:81].replace("F51", "QQ9") + "stray words\n")
    assert "in.obs, line 4" in keplink("attributables", tmp_path / "in.obs", code=2).err
    keplink("attributables", tmp_path / "in.obs", "--skip-bad", "--out", tmp_path / "out.csv")
    skipped = read_csv(tmp_path / "out.skipped.csv")
    assert [(row["line"], row["text"][-3:]) for row in skipped] == [("4", "QQ9"), ("5", "rds")]
    assert "unknown station" in skipped[0]["reason"]
    assert read_csv(tmp_path / "out.csv")[0]["n_observations"] == "3"


def test_two_line_records_and_their_ades_twins(read):
    roving = "     ab12347  V2021 03 14.60000 10 11 12.13 +14 15 16.1          18.0 V      247\n"
    roving += "     ab12347  v2021 03 14.60000 1 249.21128  +32.4427    2791                247\n"
    found = read(SPACECRAFT + roving).observer_position
    twins = "trkSub|stn|sys|ctr|pos1|pos2|pos3|obsTime|ra|dec\n"
    twins += "a|C51|ICRF_KM|399|5000.1234|-4500.5|900.25|2021-03-14T12:00:00Z|1|1\n"
    twins += "b|247|WGS84|399|249.21128|32.4427|2791|2021-03-14T14:24:00Z|1|1\n"
    twins += "trkSub|stn|obsTime|ra|dec\n"
    twins += "c|500|2021-03-14T12:00:00Z|1|1\nd|G96|2021-03-14T14:24:00Z|1|1\n"
    satellite, rover, geocentre, mount_lemmon = read(twins).observer_position * 149_597_870.7
    np.testing.assert_allclose(found * 149_597_870.7, [satellite, rover], rtol=0, atol=1e-3)
    np.testing.assert_allclose(satellite - geocentre, [5000.1234, -4500.5, 900.25], atol=1e-3)
    assert np.linalg.norm(rover - mount_lemmon) < 0.1


def test_old_radar_and_superseded_records(read):
    old = "00777         A1941 03 21.7312  01 15.5     -00 30               12.0        024\n"
    obs = read(
        old
        + old.replace("A1941", "X1941")
        + "00777         R1994 06 02.250000"
        + "251".rjust(48)
        + "\n"
    )
    np.testing.assert_allclose(np.degrees([obs.ra[0], obs.dec[0]]), [18.875, -0.5])
    assert obs.sigma[0, 0] > 20 * ARCSEC
    assert obs.notes["radar records skipped"] == obs.notes["superseded records skipped"] == 1


PACKED = {
    "00433": "433",
    "C3456": "123456",
    "~0K8Q": "697402",
    "     K14AC3B": "2014 AB123",
    "     _QC0aEM": "2026 CZ6190",
}
PACKED |= {
    "     PLS4007": "4007 P-L",
    "    CK20F030": "C/2020 F3",
    "0067P": "67P",
    "0073P     bc": "73P-BC",
}
PACKED |= {"S006S": "Saturn 6", "0001I": "1I", "     I99C00A": "A899 CA", "     P10abcd": ""}


@pytest.mark.parametrize("packed", PACKED)
def test_packed_designations(packed):
    assert read_designation(packed.ljust(12))[1] == PACKED[packed]


def test_grouping_by_name_station_and_local_night(read):
    rows = [
        "a,59287.95,10,0,J95",
        "a,59288.05,10.02,0,J95",
        "a,59288.05,10.02,0,J95",
        "a,59288.95,10.2,0,J95",
    ]
    rows += [
        "a,59288.3,10.1,0,24",
        *(f"b,59287.4{k},{20 + k % 2 * 40}.00{k},0,F51" for k in range(5)),
    ]
    rows += [
        "c,59287.40,20,0,F51",
        "c,59287.41,20.001,0,F51",
        "c,59287.42,90,0,F51",
        "c,59287.43,90.001,0,F51",
    ]
    obs = read("tracklet,mjd_utc,ra,dec,stn\n" + "\n".join(rows))
    sizes = dict(zip(obs.tracklets, np.bincount(obs.tracklet).tolist(), strict=True))
    assert sizes == {
        "a_J95_20210314": 2,
        "a_J95_20210315": 1,
        "a_024_20210314": 1,
        "b": 3,
        "b_2": 2,
        "c": 2,
        "c_2": 2,
    }
    assert sorted(obs.notes.values()) == [1, 1, 2, 2]
    keyed = read(
        "trkSub,trkID,mjd_utc,ra,dec,stn\na,k1,59287.40,1,0,F51\na,k2,59287.41,2,0,F51\nb,k1,59287.42,1,0,F51\n"
    )
    assert dict(zip(keyed.tracklets, np.bincount(keyed.tracklet).tolist(), strict=True)) == {
        "k1": 2,
        "k2": 1,
    }


def test_the_same_detections_in_two_files_count_once(tmp_path):
    for name in ("obs80", "psv"):
        (tmp_path / name).write_text(TEXTS[name], "utf-8")
    assert_is_the_sample(kl.read_observations([tmp_path / "obs80", tmp_path / "psv"]))


STATION_FILES = [
    "station,longitude_deg,rho_cos_phi,rho_sin_phi\nQQ9,203.74409,0.936241,0.351543\n",
    "Code  Long.   cos      sin    Name\nQQ9 203.744090.936241+0.351543A private dome\n",
    json.dumps({"QQ9": {"Longitude": 203.74409, "cos": 0.936241, "sin": 0.351543}}),
]


@pytest.mark.parametrize("listing", STATION_FILES, ids=["csv", "mpc", "json"])
def test_own_stations_sigmas_and_clocks(read, tmp_path, listing):
    (tmp_path / "places").write_text(listing)
    (tmp_path / "errors").write_text("station,sigma_arcsec,clock_offset_s\nQQ9,0.7,86.4\n")
    obs = read(CSV.replace("F51", "QQ9"), stations=[tmp_path / "places", tmp_path / "errors"])
    earlier = read(
        CSV.replace(".4125", ".4115").replace(".4375", ".4365").replace(".4625", ".4615")
    )
    np.testing.assert_allclose(obs.observer_position, earlier.observer_position, rtol=0, atol=1e-12)
    np.testing.assert_allclose(obs.sigma, 0.7 * ARCSEC)


def test_every_real_file_reads(data):
    survey = {
        "ra_deg": "AstRA(deg)",
        "dec_deg": "AstDec(deg)",
        "sigma_deg": "AstrometricSigma(deg)",
    }
    # Lines that hold an optical position, counted in the files with grep.
    counts = {
        "1862.obs": 1390,
        "1862.psv": 1391,
        "2023MQ5.psv": 2,
        "319.psv": 4,
        "319.xml": 4,
        "3I_ATLAS_ades.csv": 48,
    }
    counts |= {
        "ades_sample.xml": 3,
        "j4767_wise_excerpt.txt": 12,
        "newy6_tiny.txt": 395,
        "obs80_two_line_records.txt": 3,
    }
    counts |= {
        "obs_v2022.xml": 4,
        "test.itf": 668,
        "test.mpc": 42,
        "test_TenObjects01a.csv": 123,
        "trksub_sub.xml": 3,
    }
    for name, count in counts.items():
        obs = kl.read_observations(
            data / "formats" / name, columns=survey if "TenObjects" in name else None
        )
        assert len(obs) + obs.notes.get("duplicated observations dropped", 0) == count, name
        assert np.isfinite(kl.attributables(obs).covariance).all(), name


def test_apollo_in_two_formats(data):
    old, new = (kl.read_observations(data / "formats" / f"1862.{kind}") for kind in ("obs", "psv"))
    apart = np.abs(old.mjd_tt[:, None] - new.mjd_tt) * 86_400
    angle = np.where(
        apart < 0.01, separation(old.ra[:, None], old.dec[:, None], new.ra, new.dec), np.inf
    )
    twin = angle.argmin(axis=1)
    assert angle.min(axis=1).max() < 1e-3
    assert np.abs(old.observer_position - new.observer_position[twin]).max() < 1e-9
