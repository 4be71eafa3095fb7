"""Rubin's and ZTF's alerts, as brokers serve them."""

import gzip
import io
import json

import fastavro
import numpy as np
import pandas
import pyarrow as pa
import pytest

import keplink_jax as kl
from keplink_jax.io.tabular.write import table_bytes


def dia_source(key, **others):
    place = {"ra": 351.5 + key / 1000, "dec": 0.126, "midpointMjdTai": 60902.2 + key / 100}
    named = {"diaSourceId": 170_000_000_000_000_000 + key, "diaObjectId": 500 + key}
    return named | place | {"psfFlux": 1000.0, "band": "r", "isNegative": False} | others


def candidate(key, **others):
    place = {"jd": 2459093.8 + key / 100, "ra": 340 + key / 1000, "dec": -3.0}
    seen = {"magpsf": 19.5, "diffmaglim": 20.5, "fid": 2, "isdiffpos": "t"}
    return {"candid": 1000 + key} | place | seen | others


FORCED = {
    "diaForcedSourceId": 9,
    "ra": 351.5,
    "dec": 0.126,
    "midpointMjdTai": 60899.2,
    "psfFlux": 3.0,
}
LIMIT = candidate(0) | dict.fromkeys(("candid", "ra", "dec", "magpsf", "isdiffpos"))
# The second alert repeats the first one's detection.
RUBIN = [
    {"diaSource": dia_source(key, **own), "prvDiaSources": earlier, "prvDiaForcedSources": [FORCED]}
    for key, own, earlier in (
        (1, {}, []),
        (2, {}, [dia_source(1), dia_source(3, psfFlux=-80.0)]),
        (4, {"isNegative": True}, None),
    )
]
ZTF = [
    {"candidate": candidate(key, **own), "prv_candidates": earlier}
    for key, own, earlier in (
        (1, {}, [LIMIT]),
        (2, {}, [candidate(1), LIMIT, candidate(3, isdiffpos="0")]),
        (4, {"isdiffpos": "f"}, None),
    )
]
COMMON = {"negative subtractions skipped": 2, "duplicated observations dropped": 1}


def avro_type(kind, name):
    if pa.types.is_struct(kind):
        fields = [
            {"name": own.name, "type": ["null", avro_type(own.type, name + own.name)]}
            for own in kind
        ]
        return {"type": "record", "name": name, "fields": fields}
    if pa.types.is_list(kind):
        return {"type": "array", "items": avro_type(kind.value_type, name)}
    return {"int64": "long", "bool": "boolean"}.get(str(kind), str(kind))


def as_avro(alerts):
    schema = avro_type(pa.array(alerts).type, "alert")
    fastavro.writer(file := io.BytesIO(), schema, alerts, codec="deflate")
    return file.getvalue()


FORMS = {
    "Avro": as_avro,
    "gzipped Avro": lambda alerts: gzip.compress(as_avro(alerts)),
    "JSON lines": lambda alerts: "\n".join(map(json.dumps, alerts)),
    "JSON": lambda alerts: json.dumps({"alerts": alerts}, indent=1),
    "Parquet": lambda alerts: table_bytes(pa.Table.from_pylist(alerts), parquet=True),
}


def keys(observations):
    return sorted(kl.tracklets(observations)["detection_id"].to_pylist())


@pytest.mark.parametrize("form", FORMS)
def test_nested_alerts_give_each_true_detection_once(read, form):
    rubin, ztf = read(FORMS[form](RUBIN)), read(FORMS[form](ZTF))
    assert rubin.notes == COMMON | {"forced measurements skipped": 3}
    assert ztf.notes == COMMON | {"upper limits skipped": 2}
    assert keys(rubin) == ["170000000000000001", "170000000000000002"]
    assert keys(ztf) == ["1001", "1002"]
    assert (set(rubin.station), set(ztf.station)) == ({"X05"}, {"I41"})


@pytest.mark.parametrize("prefix", ["r:", "diaSource.", "diaSource_"])
def test_prefixed_rows_are_not_grouped_by_their_place(read, prefix):
    rows = [dia_source(1, ssObjectId=77), dia_source(2, ssObjectId=0), dia_source(3, psfFlux=-5.0)]
    found = read(
        FORMS["JSON lines"]([{prefix + name: own for name, own in row.items()} for row in rows])
    )
    assert found.notes == {"negative subtractions skipped": 1}
    assert len(set(kl.tracklets(found)["tracklet"].to_pylist())) == 1 and len(found) == 2


@pytest.mark.parametrize("form", ["Avro", "JSON lines", "Parquet"])
def test_a_fault_names_its_alert(read, form):
    alerts = [*ZTF[:2], ZTF[0] | {"prv_candidates": [candidate(5, dec=95.0)]}]
    with pytest.raises(kl.InputError, match="input, row 3: declination 95"):
        read(FORMS[form](alerts))


def test_avro_that_is_cut_short_is_refused(read):
    with pytest.raises(kl.InputError, match="input: not a readable Avro file"):
        read(as_avro(ZTF)[:-30])


def test_a_bare_time_is_a_julian_date_unless_a_spreadsheet_may_have_counted_it(read):
    def first(time):
        return read(f"time,ra,dec\n{time},10,20\n", station="F51", time_scale="tt").mjd_tt[0]

    assert first(60000.25) == first(2460000.75) == 60000.25
    with pytest.raises(kl.InputError, match="not a date"):
        first(44982.25)


@pytest.mark.parametrize(
    ("name", "detections", "skipped"),
    [
        ("ztf.avro", 3, {"upper limits": 6, "negative subtractions": 20}),
        ("ztf_nested.jsonl", 2, {"upper limits": 2}),
        ("ztf_nested.parquet", 2, {"upper limits": 2}),
        ("one_alert.parquet", 2, {"forced measurements": 1}),
        ("rubin_fink.jsonl", 2, {}),
        ("dp02.csv", 2, {}),
        ("rubin_forced.jsonl", 2, {"forced measurements": 2}),
        ("negative_flux.parquet", 1, {"negative subtractions": 4}),
    ],
)
def test_brokers_files_are_read_with_no_option(data, name, detections, skipped):
    found = kl.read_observations(data / "cases" / "alerts" / name)
    assert len(found) == detections
    counted = {what: count for what, count in found.notes.items() if what.endswith("skipped")}
    assert counted == {f"{what} skipped": count for what, count in skipped.items()}


def test_brokers_other_files(data, keplink, tmp_path):
    folder, out = data / "cases" / "alerts", tmp_path / "tracklets.csv"
    assert (
        "2 negative subtractions skipped" in keplink("link", folder / "ztf_neg.jsonl", code=2).err
    )
    options = ("--station", "W84", "--time-scale", "utc", "--out", out)
    keplink("tracklets", folder / "one_night.ecsv", *options)
    tracks = pandas.read_csv(out).groupby("tracklet")
    ra, dec, days = (tracks[name].agg(np.ptp) for name in ("ra_deg", "dec_deg", "mjd_utc"))
    # The other long ones are stars' residuals, which drift by a few arcsec.
    assert ((tracks.size() >= 20) & (np.hypot(ra, dec) / days > 0.05)).sum() == 7
    errors = ("--column", "RA_err_arcsec=RA_err", "--column", "Dec_err_arcsec=Dec_err")
    for files in ([folder / f"atlas{k}.csv" for k in own] for own in ("1", "2", "3", "123")):
        assert (
            "warning"
            not in keplink("tracklets", *files, "--time-scale", "utc", *errors, "--ungrouped").err
        )
