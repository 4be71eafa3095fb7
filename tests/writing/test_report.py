"""The report, in a real headless browser."""

import json
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from browsing import listed
from nightly import add, nights_of, of_object
from oracle import read_csv
from places import STORED

import keplink_jax as kl

ODD = '=1+1,"</script><img src=x onerror=alert(1)>'


def test_filter_select_and_save(opened, result, keplink, tmp_path):
    result.write(tmp_path)
    rows, page = result.linkages.to_pandas(), opened(tmp_path)
    assert page.inner_text("#page") == f"1\u201320 of {len(rows)}"

    page.check("#near-earth")
    near = rows[rows.q_au < 1.3]
    assert 3 < len(near) == page.locator("#list tr.near-earth").count()
    assert listed(page) == list(near.linkage)
    page.click("#clear")
    page.select_option("#orbit_class", "Trojan")
    assert listed(page) == list(rows[rows.a_au.between(5, 5.5)].linkage)
    page.click("#clear")

    page.fill("#q_au-min", "1.5")
    page.fill("#q_au-max", "3")
    page.fill("#log_odds-min", str(limit := rows.log_odds.quantile(0.25).round(2)))
    page.select_option("#mpc_rule", "")
    wanted = rows[rows.q_au.between(1.5, 3) & (rows.log_odds >= limit) & (rows.mpc_acceptable == 1)]
    for _ in range(2):
        page.click("#list th:text-is('q')")
    order = list(wanted.sort_values("q_au", ascending=False).linkage)
    assert 4 < len(order) < 20
    assert listed(page) == order

    page.click("#tick-shown")
    page.uncheck(f"[aria-label='Tick {order[0]}']")
    page.keyboard.press("ArrowDown")
    page.keyboard.press("Space")
    page.reload()
    with page.expect_download() as saved:
        page.click("#save")
    options = (
        "--list",
        saved.value.path(),
        "--format",
        "identifications",
        "--out",
        tmp_path / "mpc",
    )
    keplink("export", tmp_path, *options)
    assert [row["linkage"] for row in read_csv(tmp_path / "mpc" / "mpc_links.csv")] == sorted(
        order[2:]
    )
    keplink(
        "ephemeris", tmp_path, *options[:2], "--start", "60000", "--out", tmp_path / "where.csv"
    )
    assert [row["object"] for row in read_csv(tmp_path / "where.csv")] == sorted(order[2:])


def test_a_linkage_is_drawn_from_its_rows(opened, tmp_path):
    survey = kl.simulate(3, cadence="fortnight", ungrouped=True, false_share=0.1)
    mag = np.random.default_rng(0).normal(20, 0.2, len(survey.observations))
    table = survey.observations.append_column("mag", [mag]).append_column(
        "band", [["V"] * len(mag)]
    )
    result = kl.link(table, progress=False)
    result.write(tmp_path)
    page, row = opened(tmp_path), result.linkages.to_pylist()[2]
    seen = result.residuals.to_pandas().query("linkage == @row['linkage']")
    page.fill("#filter", seen.tracklet.iloc[-1].upper())
    assert page.inner_text("#name").startswith(row["linkage"])

    def drawn(selector, attribute):
        return np.array(page.eval_on_selector_all(selector, f"all => all.map(own => {attribute})"))

    for selector, attribute, column, sign in [
        ("#residuals circle", "own.cy.baseVal.value", "residual_ra_arcsec", -1),
        ("#residuals rect.mark", "own.y.baseVal.value", "residual_dec_arcsec", -1),
        ("#sky circle", "own.cx.baseVal.value", "ra_deg", -1),
        ("#sky circle", "own.cy.baseVal.value", "dec_deg", -1),
        ("#brightness circle", "own.cy.baseVal.value", "mag", 1),
    ]:
        assert sign * np.corrcoef(drawn(selector, attribute), seen[column])[0, 1] > 0.99, column
    assert page.locator("#residuals .error").count() == 2 * len(seen)
    assert len(drawn("#brightness polyline", "own.points.length")) == 1
    assert abs(np.median(seen.mag - seen.expected_magnitude)) < 0.5
    page.check("#to-scale")
    assert (
        np.corrcoef(drawn("#residuals circle", "own.cx.baseVal.value"), seen.mjd_utc)[0, 1] > 0.9999
    )
    cells = dict(line.split("\t", 1) for line in page.inner_text("#elements").splitlines())
    for label, name in (("q (au)", "q_au"), ("node", "node_deg")):
        value, sigma = map(float, cells[label].split("\u00b1"))
        assert sigma == pytest.approx(row[f"sigma_{name}"], rel=0.06)
        assert value == pytest.approx(row[name], abs=sigma / 10)


def test_the_drawn_conic_passes_the_detections_unaided(opened, result, tmp_path):
    result.write(tmp_path)
    misses = opened(tmp_path).evaluate(
        """linkages.flatMap(l => detectionsOf(l).map(d => {
            const [ra, dec] = skyAt(l, d.mjd);
            return Math.hypot(wrapped(ra - d.ra), dec - d.dec);
        }))"""
    )
    assert np.median(misses) < 0.05


def test_the_page_works_before_all_detections_are_read(opened, result, tmp_path, monkeypatch):
    monkeypatch.setattr("keplink_jax.io.results.report.render._LINKAGES_PER_PIECE", 7)
    result.write(tmp_path)
    page = opened(tmp_path)
    dates = page.evaluate("linkages.flatMap(l => detectionsOf(l).map(d => d.mjd))")
    assert dates == list(result.residuals.to_pandas().sort_values(["linkage", "mjd_utc"]).mjd_utc)

    whole = (tmp_path / "report.html").read_text()
    (tmp_path / "report.html").write_text(whole[: whole.index('id="piece-1"') + 100])
    page = opened(tmp_path)
    for name, is_read in (("L000008", False), ("L000007", True)):
        page.click(f"#list td:text-is('{name}')")
        assert page.inner_text("#name").startswith(name)
        assert page.is_visible("#residuals") == is_read != page.is_visible("#unread")


def test_names_stay_text_on_the_page_and_in_the_list(opened, result, keplink, tmp_path):
    def renamed(table):
        names = pa.array([ODD + name for name in table["tracklet"].to_pylist()])
        return table.set_column(1, "tracklet", names)

    record = result.record | {"inputs": [{"name": ODD}], "suspicions": [ODD]}
    odd = replace(result, members=renamed(result.members), residuals=renamed(result.residuals))
    replace(odd, record=record).write(tmp_path)
    page = opened(tmp_path)
    for where in ("#inputs", "#warnings", "#tracklets td"):
        assert page.text_content(where).startswith(ODD)
    assert page.locator("img").count() == 0
    page.check("#tick")
    with page.expect_download() as saved:
        page.click("#save")
    assert read_csv(saved.value.path())[0]["tracklet"].startswith("'=1+1")
    links = keplink("export", tmp_path, "--list", saved.value.path(), "--format", "identifications")
    assert len(json.loads(links.out)["links"]) == 1


def test_an_earlier_releases_result_and_an_empty_one(opened, tmp_path):
    old = kl.read_result(STORED / "v1")
    old.write(tmp_path / "old")
    assert listed(opened(tmp_path / "old")) == ["L000001", "L000002"]
    tables = {name: getattr(old, name)[:0] for name in ("linkages", "members", "residuals")}
    replace(old, **tables).write(tmp_path / "empty")
    assert opened(tmp_path / "empty").inner_text("#page") == "none"


def test_an_additions_report_says_what_is_new(opened, result, tmp_path):
    seen = nights_of()
    add(tmp_path / "archive", of_object(seen[0], 0, keep=False), seen[2], seen[5])
    add(tmp_path / "archive", seen[9]).write(tmp_path / "morning")
    page = opened(tmp_path / "morning")
    assert "linkages: 1 new, 3 grown" in page.inner_text("#news")
    page.select_option("#change", "new")
    assert listed(page) == ["L000004"]
    result.write(tmp_path / "once")
    assert opened(tmp_path / "once").locator("#change, #news, #list .change").count() == 0
