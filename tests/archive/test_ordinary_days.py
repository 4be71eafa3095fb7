"""Clouds, repeats, late nights, corrections, withdrawals and catalogues."""

import numpy as np
import pyarrow as pa
import pytest
from nightly import DAYS, STATES, add, changes, holdings, name_of, news, nights_of, of_object
from sky import START, held, objects_in, survey_of, with_names

import keplink_jax as kl
from keplink_jax.io.tabular.write import table_bytes, write_table
from keplink_jax.kernels.dynamics.elements import ecliptic_state

HEADER = {"mjd_utc": pa.array([], pa.float64()), "ra_deg": pa.array([], pa.float64())}


def altered(table, **columns):
    for name, change in columns.items():
        table = table.set_column(
            table.column_names.index(name), name, [change(table[name].to_numpy())]
        )
    return table


def one(nights, number=1, day=5):
    """The first detection of an object on a night, and its key."""
    row = of_object(nights[day], number).slice(0, 1)
    return row, row["detection_id"][0].as_py()


@pytest.mark.parametrize(
    "content",
    [
        b"",
        b"\n",
        b"[]",
        b"mjd_utc,ra_deg,dec_deg,station\n",
        b"# version=2022\n",
        table_bytes(pa.table(HEADER), parquet=True),
    ],
    ids=["nothing", "a line", "JSON", "CSV", "PSV", "Parquet"],
)
def test_a_cloudy_night_changes_nothing(archive, keplink, tmp_path, content):
    (file := tmp_path / "clouds").write_bytes(content)
    before = holdings(archive)
    printed = keplink("add", archive, file, "--out", tmp_path / "out", "--column", "ra_deg=RA")
    assert "no detections came\nlinkages: none changed" in printed.out
    assert holdings(archive) == before and not len(kl.read_result(tmp_path / "out").linkages)


def test_an_archive_of_nothing_serves_every_command(keplink, tmp_path):
    (tmp_path / "clouds").touch()
    keplink("add", archive := tmp_path / "archive", tmp_path / "clouds", "--out", archive / "out")
    keplink("export", archive, "--format", "result", "--out", tmp_path / "all")
    assert repr(kl.read_result(tmp_path / "all")) == "LinkResult(0 confirmed, 0 candidates)"
    assert "no links to send" in keplink("export", archive, "--format", "identifications").err
    assert "0 of 0 objects" in keplink("plan", archive, "--station", "F51", "--night", "60000").err
    assert "nothing to predict" in keplink("ephemeris", archive, code=2).err


def test_what_comes_twice_counts_once_in_any_format(archive, nights, keplink, tmp_path):
    before = holdings(archive)
    again = add(archive, nights[5], nights[9])
    assert f"had already: {len(nights[5]) + len(nights[9])}" in news(again)
    for form in ("psv", "obs80"):
        keplink("export", archive, "--format", form, "--out", tmp_path / form)
        assert "had already: 60\n" in news(add(archive, tmp_path / form))
    assert changes(again) == {} and holdings(archive) == before


def test_a_late_night_joins_the_linkages_and_makes_new_ones(tmp_path):
    seen = nights_of()
    add(tmp_path, *(of_object(seen[day], 0, keep=False) for day in (0, 2)), seen[9], seen[12])
    result = add(tmp_path, seen[5])
    assert sorted(changes(result).values()) == ["grown"] * 3 + ["new"]
    assert "came late, and were linked both ways: 2023-03-01" in news(result)


def test_a_corrected_detection_takes_the_place_of_the_old(archive, nights):
    (row, key), name = one(nights), name_of(archive, 1)
    result = add(archive, moved := altered(row, dec_rad=lambda dec: dec + np.radians(0.1 / 3600)))
    assert "detections corrected: 1" in news(result) and "added" not in news(result)
    assert result.changes.select(["linkage", "gained", "lost", "note"]).to_pylist() == [
        {"linkage": name, "gained": 1, "lost": 1, "note": "1 corrected"}
    ]
    assert "stay out: 1" in news(add(archive, row))
    add(archive, altered(moved, mag=lambda mag: mag + 0.2))
    (stored,) = (
        own for own in kl.read_result(archive).residuals.to_pylist() if own["detection_id"] == key
    )
    assert stored["dec_deg"] == pytest.approx(np.degrees(moved["dec_rad"][0].as_py()), abs=1e-9)
    assert (stored["linkage"], stored["mag"]) == (name, pytest.approx(row["mag"][0].as_py() + 0.2))


def test_a_detection_that_is_corrected_far_away_leaves_its_linkage(archive, nights):
    (row, key), name = one(nights), name_of(archive, 1)
    before = holdings(archive)[name]
    assert changes(add(archive, altered(row, ra_rad=lambda ra: ra + 0.01))) == {name: "split"}
    assert holdings(archive)[name] == before - {key}


def test_keys_that_only_number_a_files_rows_correct_nothing(tmp_path):
    for table in nights_of().values():
        said = add(tmp_path, altered(table, detection_id=lambda keys: np.arange(len(keys))))
        assert "corrected" not in news(said)
    assert said.linkages["n_observations"].to_pylist() == [18] * 4


@pytest.mark.parametrize("how", ["option", "timeWithdrawnMjdTai", "deprecated", "80 columns"])
def test_a_withdrawn_detection_stays_out(archive, nights, keplink, tmp_path, how):
    (row, key), name = one(nights, day=0), name_of(archive, 1)
    before = holdings(archive)
    if how == "80 columns":
        line = keplink("export", archive, name, "--format", "obs80").out.splitlines()[0]
        (tmp_path / "void").write_text(f"{line[:14]}X{line[15:]}\n")
        result = add(archive, tmp_path / "void")
    elif how == "option":
        result = add(archive, withdraw=row)
    else:
        result = add(archive, row.append_column(how, [["X" if how == "deprecated" else 60_100.0]]))
    assert "detections withdrawn: 1" in news(result) and changes(result) == {name: "split"}
    add(archive, nights[0])
    assert holdings(archive) == before | {name: before[name] - {key}}


def test_a_linkage_that_loses_its_nights_is_dropped_and_its_name_not_used_again(archive, nights):
    name = name_of(archive, 1)
    result = add(archive, withdraw=[of_object(nights[day], 1) for day in DAYS[:3]])
    assert result.changes.select(["linkage", "change", "note"]).to_pylist() == [
        {"linkage": name, "change": "dropped", "note": "9 withdrawn"}
    ]
    assert changes(add(archive, of_object(nights[DAYS[5]], 1))) == {"L000005": "new"}


def catalogue_of(*numbers):
    state = np.asarray(ecliptic_state(STATES[list(numbers)]))
    columns = dict(
        zip(("x_au", "y_au", "z_au", "vx_au_day", "vy_au_day", "vz_au_day"), state.T, strict=True)
    )
    names = [f"2020 AB{number + 1}" for number in numbers]
    return pa.table({"object": names, "epoch_mjd_tt": [START] * len(numbers)} | columns)


def test_a_newer_catalogue_claims_what_was_linked_before(nights, tmp_path):
    add(tmp_path, *(nights[day] for day in DAYS[:4]), known=catalogue_of(0))
    name = name_of(tmp_path, 2)
    assert len(holdings(tmp_path)) == 3
    assert "no known this time" in news(add(tmp_path, nights[DAYS[4]]))

    result = add(tmp_path, nights[DAYS[5]], known=catalogue_of(0, 2))
    (row,) = (own for own in result.changes.to_pylist() if own["linkage"] == name)
    assert (row["change"], row["note"]) == ("dropped", "15 identified as 2020 AB3")
    assert "the catalogue is new; nights compared with it: 6" in news(result)
    whole, everyone = (
        kl.read_result(tmp_path),
        objects_in(pa.concat_tables(nights.values()).to_pydict()),
    )
    assert held(whole) == {own for own in everyone if min(own)[6] in "13"}
    assert sorted(whole.known["object"].to_pylist()) == ["2020 AB1"] * 18 + ["2020 AB3"] * 18


def test_a_private_station_is_remembered(keplink, tmp_path):
    (tmp_path / "sites.csv").write_text(
        "station,longitude_deg,rho_cos_phi,rho_sin_phi\nZZ9,203.74409,0.936241,0.351543\n"
    )
    for k, table in enumerate(nights_of(STATES[:1], DAYS[:4]).values()):
        write_table(
            file := tmp_path / f"{k}.csv", [altered(table, station=lambda own: ["ZZ9"] * len(own))]
        )
        keplink(
            "add", tmp_path / "archive", file, *["--stations", tmp_path / "sites.csv"] * (k == 0)
        )
    assert kl.read_result(tmp_path / "archive").linkages["status"].to_pylist() == ["confirmed"]


def test_a_withdrawal_beats_a_copy_that_comes_with_it_but_not_a_new_measurement(archive, nights):
    (first, gone), (second, kept) = one(nights, 0, DAYS[5]), one(nights, 1, DAYS[5])
    old = altered(second, dec_rad=lambda dec: dec + np.radians(0.1 / 3600))
    for _ in range(2):
        add(archive, nights[DAYS[5]], withdraw=[first, old])
        linked = set().union(*holdings(archive).values())
        assert gone not in linked and kept in linked and len(linked) == 71


def test_a_clock_is_corrected_under_the_same_keys(archive, nights):
    before = holdings(archive)
    said = add(archive, altered(nights[5], mjd_tt=lambda mjd: mjd + 3 / 86_400))
    assert f"detections corrected: {len(nights[5])}" in news(said) and holdings(archive) == before


def test_attributables_are_stored_with_their_observers(keplink, tmp_path):
    table = pa.table(with_names(survey_of(STATES, dict.fromkeys(DAYS, 3))))
    write_table(tmp_path / "named.csv", [table])
    keplink("attributables", tmp_path / "named.csv", "--out", file := tmp_path / "ready.csv")
    stored, once = add(tmp_path / "archive", file), kl.link(file, progress=False)
    assert len(stored.linkages) == 4 and stored.residuals["pos1"].equals(once.residuals["pos1"])
    assert stored.linkages["mpc_rule"].equals(once.linkages["mpc_rule"])
