"""What the benchmark scripts share."""

import os
import sys
from pathlib import Path

from keplink_jax.search.cache import enable_cache

SETS = ("years", "archive", "fortnight", "distant")
DATA = Path(os.environ.get("KEPLINK_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data")
enable_cache()


def require_data():
    if not DATA.is_dir():
        print(f"skipped: no real astrometry at {DATA}; set KEPLINK_DATA")
        sys.exit(0)


def observations_of(name):
    return next((DATA / name).glob("observations.*"))
