"""A twin linked in an accelerator's ways: python benchmarks/variants.py FOLDER [SHARE [VARIANT...]]

Each variant runs on the CPU, and its linkages are compared with those of the usual search. Its time
is that of the kernels alone, without compiling. The twin and the results stay in FOLDER.
"""

import json
import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

from common import linkages, require_data
from scale import TOOLS, twin

import keplink_jax as kl
from keplink_jax.runtime import devices

VARIANTS = ("float32", "tiles", "fixed")
SCALE = devices.scale_for(16e9)


def search(folder, variant):
    """Returns its linkages, with the share of the objects that it found and its kernels' time."""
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
    return set(linkages(out)), json.loads(score)["completeness"], seconds


def main(folder, share="0.04", *variants):
    require_data()
    own, usual = twin(Path(folder, share), share), None
    for variant in ("usual", *(variants or VARIANTS)):
        found, completeness, seconds = search(own, variant)
        usual = usual or found
        print(
            f"{variant}: {len(found):,} linkages, {len(found & usual):,} of them the usual ones;",
            f"{completeness:.2%} complete; kernels {seconds:.0f} CPU seconds",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) > 1 else sys.exit(__doc__)
