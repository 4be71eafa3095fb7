"""A set that is hidden among unrelated tracklets.

A case is written like archive+100000@0.3: the set, the tracklets added to it, and the effort.
"""

import re
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from common import DATA

CROWD_TOOL = DATA.parent / "tools" / "crowd.py"


class Case(NamedTuple):
    name: str  # of a real set
    crowd: int = 0  # unrelated tracklets added
    effort: float = 1.0

    @classmethod
    def parse(cls, text):
        if not (parts := re.fullmatch(r"(\w+)(?:\+(\d+))?(?:@([\d.]+))?", text)):
            raise ValueError(f"{text!r} is not a case like archive+100000@0.3")
        return cls(parts[1], int(parts[2] or 0), float(parts[3] or 1))

    def __str__(self):
        return f"{self.name}+{self.crowd}@{self.effort:g}"


class Inputs(NamedTuple):
    files: list[Path]
    folder: Path  # of the set itself
    truth: Path


@contextmanager
def inputs_of(case):
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary)
        folder = labelled = DATA / case.name
        files = [next(folder.glob("observations.*"))]
        if case.crowd:
            labelled = scratch / "crowd"
            donor = DATA / "month" / "observations.csv.gz"
            arguments = (folder, str(case.crowd), labelled, "0", donor)
            subprocess.run([sys.executable, CROWD_TOOL, *arguments], check=True)
            files.append(labelled / "crowd.parquet")
        yield Inputs(files, folder, labelled / "truth.csv")
