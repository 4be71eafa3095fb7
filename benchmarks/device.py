"""The host's part of a search: python benchmarks/device.py FOLDER [CASE...]

A case is written as in crowds.py. For each, prints the host's share of the CPU time, the bytes that
move for each pair, and the ceiling that the share sets on any accelerator's gain.
"""

import sys
from pathlib import Path

from common import require_data
from crowds import Case, inputs_of

import keplink_jax as kl
from keplink_jax.cli.benchmark import run_measured

CASES = ("years+30000", "years+100000", "month")


def main(folder, *named):
    require_data()
    for case in map(Case.parse, named or CASES):
        out = Path(folder, str(case))
        with inputs_of(case) as inputs:
            for _ in range(2):  # the first run compiles
                run_measured(
                    "link", *inputs.files, "--effort", case.effort, "--out", out, "--overwrite"
                )
        record = kl.read_result(out).record
        device, pairs = record["device"], record["counts"]["pairs solved"]
        print(
            f"{case}: host's share {device['host_share']:.1%} ({device['host_seconds']:.0f} s),",
            f"{device['calls']:,} calls, {device['bytes_moved'] / pairs:.0f} bytes for each pair;",
            f"ceiling {1 / device['host_share']:.0f} times one core",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) > 1 else sys.exit(__doc__)
