"""What each pair filter drops and loses, and what the single-precision screen loses."""

import csv
import time

import numpy as np
from common import DATA, observations_of, require_data

import keplink_jax as kl
from keplink_jax.io.simple_table import read_truth
from keplink_jax.rows import factorize
from keplink_jax.search.catalog import Catalog
from keplink_jax.search.pair_filters import SHORT_GAP, chord_applies, neighbours
from keplink_jax.search.pairs import conic_edges

require_data()


def load(name):
    catalog = Catalog.of(kl.read_observations(observations_of(name)))
    objects = {row["tracklet"]: row["object"] for row in read_truth(DATA / name / "truth.csv").to_pylist()}
    names = catalog.stated.tracklets[catalog.source]
    return catalog, names, factorize(np.array([objects[name] for name in names], object))[1]


def report(title, kept, true, seconds=None):
    cost = "" if seconds is None else f", {seconds / len(kept) * 1e9:.0f} ns a pair"
    print(
        f"{title}: drops {1 - kept[~true].mean():.3%} of false pairs, loses {1 - kept[true].mean():.3%} of true{cost}"
    )


def conic_meets_regions(c, first, second):
    """Does q(rho1, rho2) = 0 cross the box of admissible distances? q is a sum of one parabola in each."""
    axis = np.cross(*(np.cross(c.observer[k], c.sight[k]) for k in (first, second)))
    spans = []
    for k in (first, second):
        e, eta, q, v = c.sight[k], c.rate[k], c.observer[k], c.attributables.observer_velocity[k]
        a, b, g = (
            (term * axis).sum(axis=1) for term in (np.cross(e, eta), np.cross(q, eta) + np.cross(e, v), np.cross(q, v))
        )
        rho = np.stack([0 * a + 0.02, c.farthest[k], np.clip(-b / (2 * a), 0.02, c.farthest[k])])
        spans.append((a * rho + b) * rho + g)
    return (spans[0].min(axis=0) <= spans[1].max(axis=0)) & (spans[1].min(axis=0) <= spans[0].max(axis=0))


c, _, label = load("fortnight")
everyone = np.arange(len(c))
first, second = neighbours(c, everyone, everyone, SHORT_GAP)
first, second = first[first < second], second[first < second]
true = label[first] == label[second]


def count_pairs(*keys):
    counts = np.unique(np.column_stack(keys), axis=0, return_counts=True)[1]
    return (counts * (counts - 1) // 2).sum()


all_true = count_pairs(label) - count_pairs(label, c.night)
all_false = count_pairs(0 * label) - count_pairs(c.night) - all_true
print(
    f"fortnight, sky index: drops {1 - (~true).sum() / all_false:.4%} of false pairs,",
    f"loses {1 - true.sum() / all_true:.3%} of true",
)
magnitude = c.stated._records.magnitude[c.first_row]
report("fortnight, then brightness within 1 mag", ~(np.abs(magnitude[first] - magnitude[second]) > 1), true)

c, _, label = load("distant")
first, second = np.nonzero(c.epoch - c.epoch[:, None] > SHORT_GAP)
report("distant, reach of the chord model", chord_applies(c, first, second), label[first] == label[second])

c, names, _ = load("pairs")
index = {name: k for k, name in enumerate(names)}
with open(DATA / "pairs" / "pairs.csv") as file:
    first, second, true = np.array([(index[a], index[b], int(same)) for a, b, same, _ in list(csv.reader(file))[1:]]).T
true = true > 0
start = time.perf_counter()
meets = conic_meets_regions(c, first, second)
report("pairs, q = 0 meets both admissible regions", meets, true, time.perf_counter() - start)
for float32 in (False, True):
    found = set(map(tuple, conic_edges(c, np.column_stack([first, second]), float32=float32).ends.tolist()))
    kept = np.array([pair in found for pair in zip(first.tolist(), second.tolist(), strict=True)])
    report(f"pairs, Link2 and refinement{' behind the float32 screen' * float32}", kept, true)
for name in ("years", "distant"):
    observations, truth = kl.read_observations(observations_of(name)), read_truth(DATA / name / "truth.csv")
    for float32 in (False, True):
        print(f"{name}, float32 screen {float32}:", kl.score(kl.link(observations, float32_screen=float32), truth))
