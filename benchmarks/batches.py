"""`link2` and `link3` by the size of their batch, and their memory for a million items."""

import resource
import subprocess
import sys
from functools import partial

import common  # noqa: F401
import jax
import numpy as np

import keplink_jax as kl
from keplink_jax.api.benchmark import random_triplets, share_found
from keplink_jax.runtime.baseline import baseline_seconds, best_time

SOLVERS, BATCHES, MILLION = {2: kl.link2, 3: kl.link3}, (2048, 16_384, 262_144), 1_000_000
CHECKED = 16_384  # items of each batch, against the eigenvalue solver


def given(count, batch):
    _, att, rows = random_triplets(np.random.default_rng(0), batch)
    return jax.block_until_ready(jax.device_put([att[own] for own in rows[:count]]))


def print_speed(count):
    solver = SOLVERS[count]
    for batch in BATCHES:
        atts = given(count, batch)
        seconds, unit = best_time(partial(solver, *atts), seconds=3.0) / batch, baseline_seconds()
        few, found = jax.tree.map(lambda leaf: leaf[-CHECKED:], (atts, solver(*atts)))
        share = share_found(solver(*few, method="eig"), found)
        speed = f"{seconds * 1e6:.2f} us each, {unit / seconds:.1f} times the baseline"
        print(f"link{count}, {batch:,}: {speed}; finds {share:.3%} of eig's solutions", flush=True)


def print_memory(count):
    """The peak's rise is a lower bound, since making the input had a peak of its own."""
    atts = given(count, MILLION)
    compiled = SOLVERS[count].lower(*atts).compile()
    planned = compiled.memory_analysis()
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    jax.block_until_ready(compiled(*atts))
    rise = 1024 * (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
    extra, results = planned.temp_size_in_bytes / 1e9, planned.output_size_in_bytes / 1e9
    print(
        f"link{count}, {MILLION:,}: {extra:.2f} GB beyond inputs and {results:.2f} GB of results;",
        f"the peak rose by {rise / 1e9:.2f} GB",
    )


if len(sys.argv) > 1:
    print_memory(int(sys.argv[1]))
else:
    for count in SOLVERS:
        print_speed(count)
        subprocess.run([sys.executable, __file__, str(count)], check=True)
