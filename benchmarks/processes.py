"""Two processes against one, each pinned to a core: python benchmarks/processes.py FOLDER [CASE]

A case is written as in crowds.py. A first run of little effort compiles. Linux only.
"""

import os
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from common import linkages, require_data
from crowds import Case, inputs_of

from keplink_jax.cli.benchmark import run_measured

WARM_UP_EFFORT = 0.01


def seconds_to_link(files, out, *, processes, effort):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    cores = sorted(os.sched_getaffinity(0))

    def run(number):
        os.sched_setaffinity(0, {cores[number]})  # of this thread, and so of its child
        joining = ("--coordinator", address, "--processes", processes, "--process-id", number)
        options = ("--effort", effort, "--out", out, "--overwrite", *joining * (processes > 1))
        return run_measured("link", *files, *options).seconds

    with ThreadPoolExecutor(processes) as pool:
        return max(pool.map(run, range(processes)))


def confirmed(folder):
    return {members for status, _, members in linkages(folder) if status == "confirmed"}


def main(folder, named="years+100000"):
    require_data()
    shared, alone = Path(folder, "two"), Path(folder, "one")
    with inputs_of(case := Case.parse(named)) as (files, _, _):
        seconds_to_link(files, shared, processes=2, effort=WARM_UP_EFFORT)
        two = seconds_to_link(files, shared, processes=2, effort=case.effort)
        one = seconds_to_link(files, alone, processes=1, effort=case.effort)
    of_one, of_two = confirmed(alone), confirmed(shared)
    print(f"one process {one:.0f} s, two {two:.0f} s: {one / two:.2f} times faster")
    print(f"{len(of_one)} and {len(of_two)} confirmed linkages, {len(of_one & of_two)} the same")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) > 1 else sys.exit(__doc__)
