"""Input that is refused, with its place and cause."""

import gzip
import io
import re
import sys

import pytest
from oracle import read_csv
from samples import (
    ADES,
    CSV,
    OBS80,
    SPACECRAFT,
    XML,
)

import keplink_jax as kl
from keplink_jax.cli.main import main
from keplink_jax.io import source

REFUSED = [
    (CSV.replace("mjd_utc", "mjd"), "line 1.*time_scale="),
    (
        CSV.replace("station", "station,sigma").replace("F51", "F51,0.1"),
        "line 1.*unit.*columns={'sigma_arcsec': 'sigma'}",
    ),
    (ADES.replace("2021-03-14T", "01/02/2021 "), "date_order="),
    (ADES.replace("T10:30:00.000Z", ""), "line 3.*not a date with a time"),
    (ADES.replace("03-14T10", "02-30T10"), "line 3.*not a date"),
    (CSV.replace("ab12345", "", 1), "line 2.*no tracklet name.*ungrouped="),
    (CSV.replace("tracklet", "candid").replace("ab12345", "1.3e+18"), "candid.*lost digits"),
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


@pytest.mark.parametrize("command", ["attributables", "fit", "link2"])
def test_commands_that_form_no_tracklets_say_which_do(keplink, tmp_path, command):
    (tmp_path / "input").write_text(CSV.replace("tracklet", "flux"))
    said = keplink(command, tmp_path / "input", code=2).err
    assert re.search("input.*no tracklet names.*keplink tracklets", said)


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


def test_a_name_prints_on_a_terminal_that_lacks_its_letters(tmp_path, monkeypatch):
    (tmp_path / "in.csv").write_text(CSV.replace("ab12345", "Zoë"), "utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(printed := io.BytesIO(), "ascii"))
    assert main(["attributables", str(tmp_path / "in.csv")]) == 0
    assert b"Zo\\xeb" in printed.getvalue()
