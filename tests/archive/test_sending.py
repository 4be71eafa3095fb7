"""After --mark-sent, exports hold only what the MPC lacks."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from nightly import DAYS, add, name_of, news, nights_of, of_object
from oracle import read_csv
from places import CLONE

import keplink_jax as kl
from keplink_jax.io.tabular.write import write_table

HEADER = (
    "--submitter",
    "A. Person",
    "--telescope",
    "Reflector",
    "--aperture",
    1,
    "--catalog",
    "Gaia3",
)


@pytest.fixture
def submitted(keplink, archive, tmp_path):
    """The names of the tracklets in a submission, for each of its detections."""

    def export(*flags):
        file = tmp_path / "new.psv"
        keplink(
            "export",
            archive,
            "--format",
            "submission",
            *HEADER,
            "--out",
            file,
            "--overwrite",
            *flags,
        )
        return [
            line.split("|")[0].strip()
            for line in file.read_text().splitlines()
            if "|F51" in line.replace(" ", "")
        ]

    return export


def test_each_detection_is_submitted_once(archive, nights, submitted, tmp_path):
    assert len(submitted()) == len(submitted("--mark-sent")) == 60
    assert submitted() == [] and (tmp_path / "new.psv").stat().st_size == 0
    add(archive, nights[DAYS[5]])
    assert len(submitted("--mark-sent")) == 12
    assert len(submitted("--with-sent")) == len(kl.read_result(archive).residuals) == 72
    assert "sent already (tell the MPC): 3" in news(add(archive, withdraw=of_object(nights[0], 0)))


def test_a_tracklet_keeps_the_name_that_it_was_sent_under(archive, submitted):
    last = nights_of(days=DAYS[5:], exposures=4, h=[17.0, 17.5, 18.0, 18.5])[DAYS[5]]
    last = last.drop_columns("detection_id").sort_by("mjd_tt")
    add(archive, last[:8])
    first = set(submitted("--mark-sent"))
    add(archive, last[8:12])
    assert submitted("--mark-sent") == []  # each would be alone in its batch
    add(archive, last[12:])
    assert len(rest := submitted()) == 8 and set(rest) < first


def test_a_link_is_sent_again_only_once_it_has_grown(archive, nights, keplink, tmp_path):
    def links(*flags):
        keplink(
            "export", archive, "--format", "identifications", "--out", out, "--overwrite", *flags
        )
        return [row["linkage"] for row in read_csv(index)] if index.exists() else []

    index = (out := tmp_path / "links") / "mpc_links.csv"
    assert len(links("--mark-sent")) == 4
    assert links() == [] and not list(out.glob("*.json"))
    add(archive, of_object(nights[DAYS[5]], 3))
    assert links() == [name_of(archive, 3)]
    (link,) = json.loads((out / "mpc_identifications_001.json").read_text())["links"].values()
    assert len(link["trksubs"]) == 6


def test_an_export_that_fails_marks_nothing(archive, keplink, submitted, tmp_path):
    keplink("export", archive, "--format", "submission", "--mark-sent", code=2)
    keplink("export", archive, "--out", "/dev/full", "--mark-sent", code=2)
    assert len(submitted()) == 60
    keplink("export", archive, "--format", "result", "--out", tmp_path / "all")
    assert "needs an archive" in keplink("export", tmp_path / "all", "--mark-sent", code=2).err


@pytest.mark.slow
def test_the_manuals_script_does_a_morning(archive, nights, tmp_path):
    (script,) = re.findall(
        r"```bash\n(.*?)```", (CLONE / "docs" / "nightly.md").read_text(), re.DOTALL
    )
    write_table(tmp_path / "incoming" / "2023-03-12" / "alerts.parquet", [nights[DAYS[5]]])
    path = {"PATH": f"{Path(sys.executable).parent}:/usr/bin:/bin", "SURVEY": str(tmp_path)}
    done = subprocess.run(
        ["bash", "-c", script, "morning", "2023-03-12"],
        env=os.environ | path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    out = tmp_path / "mornings" / "2023-03-12"
    assert len(read_csv(out / "changes.csv")) == len(read_csv(out / "plan.csv")) == 4
    assert len(kl.read_observations(out / "new.psv")) == 72
