"""80-column records after mail, web pages, editors and amateur software."""

import html
import quopri
import re
import textwrap

import numpy as np
import pytest
from samples import OBS80, SPACECRAFT

import keplink_jax as kl
from keplink_jax.api.observations import as_internal
from keplink_jax.io.observations import obs80_lines

RECORDS = (
    OBS80
    + SPACECRAFT
    + """\
     ab12347  V2021 03 14.60000 10 11 12.13 +14 15 16.1          18.0 V      247
     ab12347  v2021 03 14.60000 1 248.1234   +32.5678     750                247
     xy7    *KC2021 03 15.50000 10 11 12.13 -04 15 16.1           9.85       G96
00433        <C2021 03 15.51000 10 11 12.13 +04 15 16.1          11.7  c~0106608
C3456K14A00B  B2021 03 15.52000 10 11 12.130+04 15 16.10         21.45rVEA012F51
    CK20F030  C2021 03 15.53000 10 11 12.13 +04 15 16.1                      703
"""
)


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


def with_tabs(stops):
    def unexpand(line):
        cells = (line[k : k + stops] for k in range(0, len(line), stops))
        return "".join(re.sub("  +$", "\t", cell) for cell in cells)

    return each_line(unexpand)


collapsed = each_line(lambda line: " ".join(line.split()))
DAMAGE = {
    "no-break spaces": lambda text: text.replace("  ", "\xa0 "),
    "all spaces unbreakable": lambda text: text.replace(" ", "\xa0"),
    "in a code page": lambda text: text.replace("  ", "\xa0 ").encode("cp1252"),
    "decoded twice": lambda text: text.replace("  ", "\xa0 ").encode().decode("cp1252"),
    "typeset": lambda text: text.replace("-", "\u2212").replace(" 03 ", " 03\u200b\u2009"),
    "tabs of 8": with_tabs(8),
    "tabs of 4": with_tabs(4),
    "a tab for each gap": lambda text: re.sub("  +", "\t", text),
    "stripped": each_line(str.strip),
    "indented": each_line("    {}".format),
    "quoted in a reply": each_line("> > {}".format),
    "quoted by a spreadsheet": each_line('"{}",,'.format),
    "collapsed": collapsed,
    "wrapped at a space": each_line(lambda line: "\n".join(textwrap.wrap(line, 72))),
    "wrapped at a column": each_line(lambda line: f"{line[:78]}\n{line[78:]}"),
    "quoted-printable": lambda text: quopri.encodestring(text.replace("  ", "\xa0 ").encode()),
    "run together": lambda text: text.replace("\n", ""),
    "remarks": each_line("{}  seen through cloud".format),
    "decimal commas": lambda text: text.replace(".", ","),
}
SURROUNDINGS = {
    "mail": "From: a@example.org\nDate: 15 Mar 2021\n\nHello,\n{}\nClear skies,\nA. Person\n",
    "report": "COD F51\nACK updated 2021.03.15 21:10:03\n{}----- end -----\n",
    "forum": "Are these one object?\n```text\n{}```\nThey look alike to me.\n",
}
PAGES = {
    "pre": lambda text: (
        f"<html><title>Found by 2021 03 15.6</title>\n<pre>{text}</pre>\n<p>The end</p></html>"
    ),
    "breaks": lambda text: (
        "<!DOCTYPE html><script>var a = '10 11.5';</script><p>Found:<p>"
        + html.escape(text).replace(" ", "&nbsp;").replace("\n", "<br>")
        + "Credit<br/>"
    ),
    "links": lambda text: "<pre>\n" + re.sub("(?m)(...)$", r'<a href="x">\1</a>', text),
}


def assert_same(found, expected):
    found, expected = (as_internal(own).records.columns() for own in (found, expected))
    for name in found.keys() - {"line"}:
        np.testing.assert_array_equal(found[name], expected[name], name)


@pytest.mark.parametrize("kind", DAMAGE)
def test_damage_is_repaired_and_counted(read, kind):
    found = read(DAMAGE[kind](RECORDS))
    assert_same(found, read(RECORDS))
    assert 5 <= found.notes["80-column records repaired"] <= 11
    assert "80-column records repaired" not in read(RECORDS).notes


@pytest.mark.parametrize("kind", SURROUNDINGS)
def test_text_around_the_records_is_counted(read, kind):
    found = read((SURROUNDINGS[kind] * 2).format(OBS80, RECORDS[len(OBS80) :]))
    assert_same(found, read(RECORDS))
    assert found.notes["header lines"] >= 6


@pytest.mark.parametrize("kind", PAGES)
def test_a_saved_page(read, kind):
    assert_same(read(PAGES[kind](RECORDS)), read(RECORDS))


def test_records_that_a_page_has_made_into_a_paragraph(read):
    assert_same(read(" ".join(OBS80.split())), read(OBS80))


def test_a_lost_plus_is_north_but_a_lost_minus_is_not(read):
    northern = RECORDS.replace("-04 15", "-05 15")
    found = read(re.sub(r"\+(?=\d\d \d\d \d\d)", " ", northern))
    assert_same(found, read(northern))
    assert found.notes["declinations without a sign, read as north"] == 5
    with pytest.raises(kl.InputError, match=r"line 1.*no declination"):
        read(OBS80.replace("-00 12", "-07 12").replace("-07", " 07", 1))


def test_a_record_stays_whole_across_chunks(read, monkeypatch):
    expected = read(RECORDS)
    monkeypatch.setattr(obs80_lines, "CHUNK_ROWS", 1)
    for kind in ("wrapped at a space", "quoted-printable", "stripped"):
        assert_same(read(DAMAGE[kind](RECORDS)), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (OBS80 + collapsed(OBS80[:81].replace("ab12345", "A1234")), "4.*packed number or a name"),
        (OBS80 + SPACECRAFT[:81].replace("14.50000", "14.5000"), "4.*character is missing"),
        (OBS80 + "ab1 C2021 03 14.5 01 15.5 -00 30 12.0 024\n", "4.*not followed by a full"),
        (OBS80.replace("ab12345", "äb12345", 1), "1.*beyond ASCII"),
        (OBS80 + "stray words\n" + OBS80, "4.*no date"),
        (f"<html>\n<pre>\n{OBS80[:-9]}\n</pre>", "5.*not followed by a full"),
    ],
    ids=lambda value: value[3:] if len(value) < 40 else "",
)
def test_what_has_no_single_reading_is_refused_with_its_cause(read, content, message):
    with pytest.raises(kl.InputError, match=f"line {message}"):
        read(content)


@pytest.mark.parametrize("kind", DAMAGE)
def test_real_records_are_never_misread(data, read, kind):
    """Whatever is not refused has its names, time, place and observer."""
    for name in ("test.mpc", "test.itf", "obs80_two_line_records.txt"):
        lines = (data / "formats" / name).read_text().splitlines(keepends=True)
        text = "".join(line for line in lines[:300] if line.strip())
        found, expected = read(DAMAGE[kind](text), skip_bad=True), read(text)
        rows = [
            {
                repr(row)
                for r in [as_internal(own).records]
                for row in zip(
                    *(r.name, r.designation, r.station, r.mjd_utc, r.ra_deg, r.dec_deg),
                    *(r.magnitude, r.mode, *r.offset.T),
                    strict=True,
                )
            }
            for own in (found, expected)
        ]
        assert rows[0] <= rows[1], name
        assert len(rows[1] - rows[0]) <= len(found.skipped) <= 0.3 * len(expected), name
