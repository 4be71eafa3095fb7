"""Deciding by the report: its evidence, ticks, address and keys, in a real browser."""

import shutil
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from browsing import listed
from oracle import read_csv
from sky import START, belt_states

import keplink_jax as kl


@pytest.fixture
def page(opened, result, tmp_path):
    result.write(tmp_path / "run")
    return opened(tmp_path / "run")


def with_cells(table, rows, **cells):
    columns = {name: table[name].to_numpy().copy() for name in cells}
    for name, cell in cells.items():
        columns[name][rows] = cell
        table = table.set_column(table.column_names.index(name), name, pa.array(columns[name]))
    return table


def tick(page, *numbers):
    for number in numbers:
        page.click(f"[aria-label='Tick L{number:06d}']")


def ticks(page):
    with page.expect_download() as saved:
        page.click("#save")
    return [int(row["linkage"][1:]) for row in read_csv(saved.value.path())]


def chosen(page):
    """The number of the marked row, which must be that of the panel and of the address."""
    (name,) = page.locator("#list tr.chosen td.linkage").all_inner_texts()
    assert page.inner_text("#name").startswith(name)
    assert f"linkage={name}" in page.url or "#" not in page.url
    return int(name[1:])


def test_a_shifted_tracklet_is_the_weakest_in_the_table_and_on_the_page(opened, tmp_path):
    seen = kl.simulate(1, cadence="seasons", tracklets=6, seed=2).observations.to_pandas()
    odd = seen.sort_values("mjd_utc").tracklet.iloc[9]  # the third
    seen.loc[seen.tracklet == odd, "dec_deg"] += np.array([-1, -0.3, 0.3, 1]) * 0.2 / 3600
    result = kl.link(seen, progress=False)
    doubted = with_cells(result.linkages, 0, note="could be chance")
    result.write(tmp_path / "plain")
    rows = read_csv(tmp_path / "plain" / "members.csv")
    odds = [float(row["log_odds"]) for row in rows]
    assert [row["weakest"] for row in rows] == [str(int(own == min(odds))) for own in odds]
    gaps = [float(row["gap_log_odds"]) for row in rows[:-1]]
    assert min(*odds, *gaps) == pytest.approx(result.linkages["log_odds"][0].as_py(), abs=0.01)
    plain = kl.link(kl.simulate(1, cadence="seasons", tracklets=6, seed=2).observations)
    lost = plain.members["log_odds"].to_numpy() - odds
    assert rows[lost.argmax()]["tracklet"] == odd

    def said(**cells):
        residuals = with_cells(
            result.residuals, result.residuals["tracklet"].to_numpy() == odd, **cells
        )
        linkages = with_cells(doubted, 0, log_odds=-5.0)
        replace(result, linkages=linkages, residuals=residuals).write(tmp_path, overwrite=True)
        return opened(tmp_path).inner_text("#doubt")

    assert "up to" in (text := said(gap_log_odds=-5.0)) and "two objects (log odds -5.0)" in text
    assert "Each apparition could be another object's" in said()
    assert f"{odd} could be another object's (log odds -5.0). Another" in said(tracklet_log_odds=-5)
    (weakest,) = opened(tmp_path).locator("#tracklets .weakest").all_inner_texts()
    assert weakest.split()[::4][:2] == [odd, "-5.0"]


def test_rivals_and_designated_unbound_and_long_named_linkages(opened, result, tmp_path):
    long, note = "a_very_long_name_" * 8, "shares a tracklet with another linkage"
    linkages = with_cells(result.linkages, [0, 1], note=note, status="candidate")
    linkages = with_cells(linkages, 2, designations="2017 RA1; 433", known_object="433")
    linkages = with_cells(linkages, 3, e=1.5, a_au=-2.0, q_au=1.0, mpc_rule="unbound orbit")
    second = linkages["n_observations"][0].as_py()
    residuals = with_cells(result.residuals, [*range(4), *range(second, second + 4)], tracklet=long)
    replace(result, linkages=linkages, residuals=residuals).write(tmp_path)
    page = opened(tmp_path)
    assert f"It shares {long} with L000002" in page.inner_text("#doubt")
    overflows = "all => all.filter(own => own.scrollWidth > own.clientWidth).length"
    assert page.eval_on_selector_all("html, td, .scroll", overflows) == 0
    page.fill("#filter", "2017 ra1")
    assert chosen(page) == 3 and "its orbit is that of 433" in page.inner_text("#facts")
    page.fill("#filter", "L000004")
    assert "unbound orbit" in page.inner_text("#verdict")
    assert "NaN" not in page.inner_html("#linkage")


def test_two_tabs_lose_no_tick(page):
    other = page.context.new_page()
    other.goto(page.url)
    tick(page, 1, 2, 3)
    other.wait_for_function("ticked.size === 3")
    tick(other, 4)
    page.wait_for_function("ticked.size === 4")
    page.reload()
    assert ticks(page) == [1, 2, 3, 4]


def test_unticking_spares_the_hidden_and_can_be_undone(page):
    tick(page, 1, 2, 11, 12)
    page.fill("#filter", "L00001")
    page.click("#untick")
    assert ticks(page) == [1, 2]
    page.click("#undo")
    assert ticks(page) == [1, 2, 11, 12]


def test_ticks_follow_a_moved_report_but_no_new_run(page, opened, tmp_path):
    tick(page, 2, 5)
    with page.expect_download() as saved:
        page.click("#save")
    text, address = saved.value.path().read_text(), page.url
    assert ticks(opened(shutil.copytree(tmp_path / "run", tmp_path / "moved"))) == [2, 5]

    def load(content):
        page.evaluate("$('notice').textContent = ''")
        page.set_input_files("#list-file", {"name": "a.csv", "mimeType": "", "buffer": content})
        return page.locator("#notice:not(:empty)").inner_text()

    for content in (text.encode(), text.replace(",", ";").encode("utf-16"), b"L000002 L000005"):
        page.click("#untick")
        assert "Ticked from a.csv: 2" in load(content)
        assert ticks(page) == [2, 5]

    kl.link(kl.simulate(6).observations).write(tmp_path / "run", overwrite=True)
    page.goto(address)
    assert "the address is of another run" in page.inner_text("#notice")
    assert "of another run?" in load(text.encode())
    assert page.is_disabled("#save")


def test_the_address_keeps_the_place(page, browser):
    page.fill("#n_nights-min", "4")
    page.click("#list th.q_au")
    first = chosen(page)
    page.click("#on")
    page.click("#list tbody tr:nth-child(3) td.linkage")
    place = chosen(page), listed(page)
    colleague = browser.new_page()
    colleague.goto(page.url)
    page.reload()
    for own in (page, colleague):
        assert (chosen(own), listed(own), own.input_value("#n_nights-min")) == (*place, "4")
    colleague.close()
    page.go_back()
    page.go_back()
    assert chosen(page) == first
    page.go_back()
    assert listed(page)[0] == "L000001"
    for _ in range(3):
        page.go_forward()
    assert (chosen(page), listed(page)) == place


def test_space_ticks_the_linkage_that_is_shown(page):
    page.click("#on")
    page.keyboard.press("Space")
    assert chosen(page) == 21
    page.fill("#filter", "L000033")
    page.click("#clear")
    page.keyboard.press("Space")
    assert chosen(page) == 33
    tick(page, 25, 26)
    page.keyboard.press("Space")
    assert (chosen(page), ticks(page)) == (26, [21, 25, 33])
    page.check("#only-ticked")
    page.keyboard.press("ArrowDown")
    page.keyboard.press("Space")
    assert (chosen(page), listed(page)) == (33, ["L000021", "L000033"])


def test_keys_sort_and_search(page, result):
    page.focus("#list th.q_au")
    page.keyboard.press("Enter")
    assert chosen(page) == result.linkages["q_au"].to_numpy().argmin() + 1
    page.keyboard.press("Space")
    assert chosen(page) == result.linkages["q_au"].to_numpy().argmax() + 1
    page.fill("#filter", result.members["tracklet"][0].as_py())
    page.keyboard.press("Enter")
    page.keyboard.press("Space")
    assert ticks(page) == [1]


@pytest.mark.parametrize("width", [1200, 700])
def test_a_narrow_window_shows_the_chosen_panel(page, width):
    page.set_viewport_size({"width": width, "height": 700})
    page.click("#list tbody tr:nth-child(2) td.linkage")
    assert -1 < page.locator("#name").bounding_box()["y"] < 100
    page.click("#to-list")
    assert 0 < page.locator("#list tr.chosen").bounding_box()["y"] < 300


def test_an_empty_list_says_why_and_stations_are_found(page, result):
    page.fill("#filter", "nobody")
    assert 'is called "nobody"' in page.inner_text("#empty")
    page.fill("#filter", "g96")
    seen = result.residuals.to_pandas().query("station == 'G96'").linkage.nunique()
    assert page.inner_text("#page").endswith(f"of {seen}") and not page.inner_text("#empty")
    page.fill("#h_mag-max", "20")
    assert page.inner_text("#empty") == "This run has no magnitudes, so no linkage has an H."


def test_a_hovered_row_does_not_look_chosen(page):
    page.hover("#list tbody tr:nth-child(2)")
    colour = "all => all.map(own => getComputedStyle(own).backgroundColor)"
    first, second, *_ = page.eval_on_selector_all("#list tbody tr", colour)
    assert first != second


def test_a_residual_off_the_scale_is_marked_and_labels_stay_apart(opened, result, tmp_path):
    wild = with_cells(result.residuals, 0, residual_ra_arcsec=50.0, rejected=1)
    replace(result, residuals=wild).write(tmp_path)
    page = opened(tmp_path)
    assert page.locator("#residuals .beyond").count() == 1
    for row in result.linkages[:20].to_pylist():
        page.click(f"#list td:text-is('{row['linkage']}')")
        first, last = (page.locator(f"#sky text:text-is('{own}')") for own in ("first", "last"))
        assert (
            abs(first.bounding_box()["y"] - last.bounding_box()["y"])
            > first.bounding_box()["height"]
        )


@pytest.mark.parametrize(
    ("other", "hours", "nights"), [("J04", -8, 4), ("D29", 8, 5), ("D29", -14, 4)]
)
def test_plot_and_text_count_the_same_nights(opened, tmp_path, other, hours, nights):
    """Arizona's night follows those of Tenerife and China that have the same date."""
    starts = [(60_000.3 + hours / 24, other), *((60_000.3 + day, "G96") for day in (0, 4, 9, 14))]
    result = kl.link(seen_from_stations(starts), progress=False)
    result.write(tmp_path)
    page = opened(tmp_path)
    assert f"on {nights} nights" in page.inner_text("#facts")
    assert page.locator("#residuals text", has_text="2023-").count() == nights


def seen_from_stations(starts):
    mjd = np.ravel([[start + 0.015 * k for k in range(3)] for start, _ in starts])
    table = {"tracklet": np.repeat(list("abcde"), 3), "mjd_tt": mjd}
    table |= {"station": np.repeat([code for _, code in starts], 3)}
    observer = kl.read_observations(table | {"ra": 0 * mjd, "dec": 0 * mjd}).observer_position
    orbit = kl.Orbit(belt_states(1, np.random.default_rng(0))[0], START)
    ra, dec = np.asarray(kl.predict(orbit, mjd, observer, kl.planets(59_000, 62_000))).T
    return table | {"ra_rad": ra, "dec_rad": dec}
