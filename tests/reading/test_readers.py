"""Every format, saved in the ways people save it. All records here are invented."""

import gzip
import io
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy import units
from astropy.table import QTable, Table
from astropy.time import Time
from oracle import ARCSEC
from samples import (
    ADES,
    CSV,
    OBS80,
    PSV,
    SPACECRAFT,
    STATION_FILES,
    TEXTS,
    assert_is_the_sample,
)

import keplink_jax as kl
from keplink_jax.io.observations.designations import read_designation

SAVED = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "empty rows": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "fenced": lambda text: f"```text\n{text.rstrip()}\n```\n".encode(),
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


def test_ztf_alerts_are_timed_at_the_middle_of_their_exposure():
    frame = pd.read_csv(io.StringIO(CSV))
    keys = [1339135290315015001 + k for k in range(3)]  # beyond a float's digits
    alerts = {
        "objectId": ["ZTF21aaaaaaa", "ZTF21aaaaaab", "ZTF21aaaaaac"],
        "candid": keys,
        "jd": frame.mjd_utc + 2400000.5 - 15 / 86400,
        "ra": frame.ra_deg,
        "dec": frame.dec_deg,
        "magpsf": [19.1, 19.6, 19.2],
        "fid": [2, 1, 2],
    }
    for prefix in ("", "i:", "candidate."):
        table = {prefix + name: column for name, column in alerts.items()}
        found = kl.tracklets(table).to_pydict()
        assert found["detection_id"] == list(map(str, keys))
        assert (len(set(found["tracklet"])), set(found["station"])) == (1, {"I41"})
        assert (found["mag"], found["band"]) == ([19.1, 19.6, 19.2], ["r", "g", "r"])
        np.testing.assert_allclose(found["mjd_utc"], frame.mjd_utc, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    "header",
    [
        "fieldMJD_TAI,fieldRA_deg,RA_deg,Dec_deg,astrometricSigma_deg,optFilter,trailedSourceMag",
        "FieldMJD_TAI,fieldRA,AstRA(deg),AstDec(deg),AstrometricSigma(deg),optFilter,PSFMag",
    ],
    ids=["new", "old"],
)
def test_sorchas_output_needs_no_option(read, header):
    rows = [f"S1,60000.{k}1,10,1{k}.5,-3,1e-5,i,22.5" for k in (2, 3)]
    obs = read("\n".join([f"ObjID,{header}", *rows]))
    assert (obs.tracklets.tolist(), set(obs.station)) == (["S1"], {"X05"})
    np.testing.assert_allclose(np.degrees(obs.ra), [12.5, 13.5])
    np.testing.assert_allclose(obs.sigma, 0.036 * ARCSEC)
    assert obs.mjd_tt[0] == pytest.approx(60000.21 + 32.184 / 86400, abs=1e-9)
    found = kl.tracklets(obs).to_pydict()
    assert (found["mag"], found["band"]) == ([22.5] * 2, ["i"] * 2)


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


@pytest.mark.parametrize("listing", STATION_FILES, ids=["csv", "mpc", "json", "service", "list"])
def test_own_stations_sigmas_and_clocks(read, tmp_path, listing):
    (tmp_path / "places").write_text(listing)
    (tmp_path / "errors").write_text("station,sigma_arcsec,clock_offset_s\nQQ9,0.7,86.4\n")
    obs = read(CSV.replace("F51", "QQ9"), stations=[tmp_path / "places", tmp_path / "errors"])
    earlier = read(
        CSV.replace(".4125", ".4115").replace(".4375", ".4365").replace(".4625", ".4615")
    )
    np.testing.assert_allclose(obs.observer_position, earlier.observer_position, rtol=0, atol=1e-12)
    np.testing.assert_allclose(obs.sigma, 0.7 * ARCSEC)
