"""How long a browser takes to open the report of a large run, and to answer in it.

python benchmarks/report.py [LINKAGES]; it needs Chromium or Chrome, as the tests do.
"""

import os
import shutil
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
from playwright.sync_api import sync_playwright

import keplink_jax as kl

OBJECTS, REPEATS = 100, 5
FIRST = "#tracklets tr"  # of the first linkage, and the last thing to be filled in
PAINTED = "new Promise(done => requestAnimationFrame(() => setTimeout(done)))"


def repeated(table, copies):
    """Each copy under names of its own."""
    table = pa.concat_tables([table] * copies).to_pandas()
    copy = (np.arange(len(table)) // (len(table) // copies)).astype(str)
    names = {name: table[name] + "_" + copy for name in ("linkage", "tracklet") if name in table}
    return pa.Table.from_pandas(table.assign(**names))


def timed(page, action):
    start = time.perf_counter()
    action()
    page.evaluate(PAINTED)
    return time.perf_counter() - start


def measure(browser, report):
    page = browser.new_page(viewport={"width": 1500, "height": 1000})
    actions = {
        "open": lambda: (page.goto(report.as_uri(), wait_until="commit"), page.inner_text(FIRST)),
        "read the rest": page.wait_for_load_state,
        "sort": lambda: page.click("#list th:text-is('q')"),
        "search": lambda: page.fill("#filter", "t00001"),
    }
    seconds = {name: timed(page, action) for name, action in actions.items()}
    page.close()
    return seconds


def main(linkages=30_000):
    populations = ("main-belt",) * 7 + ("near-earth", "trojan", "distant")
    survey = kl.simulate(OBJECTS, populations=populations, cadence="seasons", tracklets=8)
    small = kl.link(survey.observations, progress=False)
    copies = -(-linkages // len(small.linkages))
    tables = ("linkages", "members", "residuals")
    large = replace(small, **{name: repeated(getattr(small, name), copies) for name in tables})
    found = os.environ.get("KEPLINK_BROWSER") or shutil.which("chromium")
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        browser, opening = playwright.chromium.launch(executable_path=found), []
        for result in (small, large):
            result.write(folder, overwrite=True)
            report = Path(folder, "report.html")
            runs = [measure(browser, report) for _ in range(REPEATS)]
            median = {name: np.median([own[name] for own in runs]) for name in runs[0]}
            opening.append(median["open"])
            print(
                f"{len(result.linkages):,} linkages, {len(result.residuals):,} detections, "
                f"{report.stat().st_size / 1e6:.1f} MB: "
                + ", ".join(f"{name} {seconds:.2f} s" for name, seconds in median.items())
            )
    print(f"the large one opens in {opening[1] / opening[0]:.1f} times the small one's time")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
