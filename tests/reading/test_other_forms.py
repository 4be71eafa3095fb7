"""JSON, the dumps of databases, .rwo, sexagesimal columns and spacecraft. All rows are invented."""

import json

import numpy as np
import pandas as pd
import pytest
from oracle import ARCSEC
from samples import ADES, CSV, DUMP, OBS80, ROWS, RWO, SPACECRAFT, XML, assert_is_the_sample

import keplink_jax as kl
from keplink_jax.api.observations import as_internal

FRAME = pd.DataFrame(ROWS)
LINES = OBS80.splitlines()
EMPTY = "permid,provid,trkid,sys,rastar,decstar,deltara,deltadec,delay,obscenter,deprecated"


def with_columns(text, names, cells):
    header, *rows = text.splitlines()
    cells = [cells] * len(rows) if isinstance(cells, str) else cells
    return "\n".join([f"{header},{names}", *map(",".join, zip(rows, cells, strict=True))]) + "\n"


FORMS = {
    **{
        f"pandas, {way}": FRAME.to_json(orient=way)
        for way in ("records", "columns", "index", "split", "table")
    },
    "json lines": FRAME.to_json(orient="records", lines=True),
    "lists": json.dumps(FRAME.to_dict("list")),
    "nested ades": json.dumps({"ades": {"obsBlock": [{"obsData": {"optical": ROWS}}]}}),
    "reply of xml": json.dumps([{"XML": XML}]),
    "reply of rows": json.dumps([{"OBS_DF": [{"obs80": line} for line in LINES]}]),
    "replies joined": json.dumps([{"ADES_DF": ROWS[:1]}]) + json.dumps([{"OBS80": OBS80[81:]}]),
    "records in cells": "obs80,id\n" + "".join(f"{line},7\n" for line in LINES),
    "printed by psql": ADES.replace(",", " | ").replace("dec\n", "dec\n---+---\n") + "(3 rows)\n",
    "with a zone of +00": ADES.replace("14T", "14 ").replace("Z", "+00"),
    **{
        f"nulls as {null!r}": with_columns(ADES, EMPTY, ",".join([null] * 11))
        for null in ("", "\\N", "NULL", "None", "NaN", "NA")
    },
    "a rounded copy": with_columns(ADES, "ra_hms,dec_dms", "23:59:59,-00:13"),
    "flags as words": with_columns(ADES, "deprecated", "false"),
    "hours": CSV.replace("ra_deg", "ra_hours")
    .replace("359.995", str(359.995 / 15))
    .replace("359.9975", str(359.9975 / 15)),
}


@pytest.mark.parametrize("kind", FORMS)
def test_each_form_gives_the_sample(read, kind):
    assert_is_the_sample(read(FORMS[kind]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (json.dumps([*ROWS, 7]), "row 4: not a record"),
        (json.dumps([{"ADES_DF": [*ROWS, {"error": "?"}]}]), "row 4: ra is ''"),
        (json.dumps(ROWS)[:-9], "line 1, column .*malformed JSON"),
        (json.dumps([{"ADES_DF": None, "OBS80": ""}]), "JSON without observations"),
        (json.dumps({"message": "no such object"}), "no ra_deg and dec_deg among the columns mess"),
        (DUMP[:-3], "line 5: the dump is cut short"),
        (RWO.replace("23 59 59.400", "23 59 5x.400"), "line 6: no record of an .rwo"),
        (f"id,obs80\n1,{LINES[0]}\n2,{LINES[1][:-20]}\n", "line 3: no 80-column record"),
        ("<html><body><p>Not found, sorry to say</p></body></html>", "page without observations"),
    ],
    ids=lambda value: value if len(value) < 45 else "",
)
def test_a_fault_is_named(read, content, message):
    with pytest.raises(kl.InputError, match=f"input.*{message}"):
        read(content)


def place(read, ra, dec, header="ra"):
    obs = read(f"tracklet;mjd_utc;{header};dec;station\na;60000.4;{ra};{dec};500\n")
    return np.degrees([obs.ra[0], obs.dec[0]])


@pytest.mark.parametrize(
    ("ra", "dec", "header"),
    [
        ("12:24:36.0", "-00:30:36", "ra"),
        ("12 24 36,0", "\u22120 30 36,0", "RAJ2000"),
        ("12h24m36s", "-0d30m36s", "ra_deg"),
        ("186°09\u203200\u2033", "-00° 30' 36''", "ra"),
        ("186:09:00", "-00:30.6", "ra_dms"),
        ("12:24.6", "-0.51", "ra_hms"),
    ],
)
def test_sexagesimal_columns(read, ra, dec, header):
    np.testing.assert_allclose(place(read, ra, dec, header), [186.15, -0.51])


@pytest.mark.parametrize(
    ("ra", "header", "message"),
    [
        ("12:24:36", "ra_deg", "hours or degrees.*call the column ra"),
        ("12:61:36", "ra", "not an angle"),
        ("186:09:00", "ra", "right ascension .* is not in 0 to 360"),
    ],
)
def test_a_doubtful_sexagesimal_cell_is_refused(read, ra, header, message):
    with pytest.raises(kl.InputError, match=f"line 2.*{message}"):
        place(read, ra, "+01:00:00", header)


def test_an_occultation_may_stand_among_ordinary_rows(read):
    text = with_columns(ADES, "rastar,decstar,deltara,deltadec", [",,,", ",,,", "0,-0.212,0,3.6"])
    assert_is_the_sample(read(text.replace(",0.0,-0.211", ",,")))


def test_a_withdrawn_detection_is_skipped_and_counted(read):
    obs = read(with_columns(CSV, "timeWithdrawnMjdTai", ["", "NaN", "59290.5"]))
    assert (len(obs), obs.notes["withdrawn records skipped"]) == (2, 1)


def test_any_spacecraft_whose_rows_give_its_position(read):
    text = with_columns(ADES, "sys,ctr,pos1,pos2,pos3", "ICRF_KM,399,1.5e6,-2e5,0")
    shift = read(text.replace("F51", "Q9Q9")).observer_position
    shift -= read(ADES.replace("F51", "500")).observer_position
    np.testing.assert_allclose(shift * 149_597_870.7, [[1.5e6, -2e5, 0]] * 3, atol=1e-3)


def test_rwo_gives_its_weights_observers_and_designations(read):
    first = RWO.splitlines()[4].replace("ab12345 ", "2021EA12").replace("0.120", "0.450", 1)
    in_space = first.replace("O C", "S S").replace("14.412500", "14.500000").replace("F51", "C51")
    observer = " 2021EA12  S s   2021 03 14.500000 1   5000.12340000  -4500.50000000  900.25000 C51"
    radar = " 2021EA12  R c   2021 03 15 12:00:00  1234567.89000  0.15000 F  0.0 0.1 253 253 0.5 1"
    obs = read("\n".join(["END_OF_HEADER", first, in_space, observer, radar]))
    records = as_internal(obs).records
    np.testing.assert_allclose(obs.sigma / ARCSEC, [[0.45, 0.12]] * 2)
    np.testing.assert_allclose(
        obs.observer_position[1:], read(SPACECRAFT).observer_position, rtol=1e-13
    )
    assert (set(records.mpc_name), records.catalog[0]) == ({"2021 EA12"}, "Gaia2")
    assert (records.magnitude[0], records.band[0]) == (21.4, "w")
    assert obs.notes["radar records skipped"] == 1


@pytest.mark.parametrize(
    "text",
    [
        with_columns(ADES, "permID,provID", [",2021 EA12", "433.0,2021\xa0EA12", "433,"]),
        OBS80.replace("     ab12345", "00433K21E12A", 1).replace("ab12345", "K21E12A"),
    ],
    ids=["ades", "obs80"],
)
def test_a_number_and_its_provisional_designation_are_one_object(read, text):
    assert set(as_internal(read(text)).records.designation) == {"433"}


@pytest.mark.parametrize(
    "listing", ['{"QQ9": {"name": "A dome"}}', "station,sigma_arcsec\nF51,\n", "[]"]
)
def test_a_station_file_that_gives_nothing_is_refused(read, tmp_path, listing):
    (tmp_path / "places").write_text(listing)
    with pytest.raises(kl.InputError, match="places: no stations found"):
        read(CSV, stations=tmp_path / "places")
