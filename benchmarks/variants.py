"""A twin linked in an accelerator's ways: python benchmarks/variants.py FOLDER [SHARE [VARIANT...]]

Each variant runs on the CPU, and its linkages are compared with those of the usual search. Its time
is that of the kernels alone. The twin and the results stay in FOLDER, so `usual` need run once.
"""

import json
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest.mock import patch

from common import linkages, require_data
from scale import TOOLS, twin

import keplink_jax as kl
from keplink_jax.runtime import devices

VARIANTS = ("usual", "float32", "tiles", "fixed")
SCALE = devices.scale_for(16e9)


def search(folder, variant):
    """Returns the share of the objects that it found, and its kernels' time."""
    with (
        patch.object(devices, "tile_scale", lambda: SCALE if variant == "tiles" else 1),
        patch.object(devices, "wants_fixed_loops", lambda: variant == "fixed"),
    ):
        screen = variant == "float32"
        result = kl.link(folder / "observations.parquet", float32_screen=screen, progress=False)
    result.write(out := folder / variant, overwrite=True)
    score = subprocess.check_output([sys.executable, TOOLS / "score.py", "twin", folder, out])
    device = result.record["device"]
    seconds = device["host_seconds"] * (1 / device["host_share"] - 1)
    return json.loads(score)["completeness"], seconds


def main(folder, share="0.04", *variants):
    require_data()
    own = twin(Path(folder, share), share)
    for variant in variants or VARIANTS:
        with ProcessPoolExecutor(1, max_tasks_per_child=1) as alone:  # it loads many kernels
            completeness, seconds = alone.submit(search, own, variant).result()
        found, usual = (set(linkages(own / name)) for name in (variant, "usual"))
        print(
            f"{variant}: {len(found):,} linkages, {len(found & usual):,} of them the usual ones;",
            f"{completeness:.2%} complete; kernels {seconds:.0f} CPU seconds",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) > 1 else sys.exit(__doc__)
