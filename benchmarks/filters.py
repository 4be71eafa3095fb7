"""What each pair filter drops and loses, and what the single-precision screen loses."""

import csv
from typing import NamedTuple

import numpy as np
from common import DATA, labels_of, observations_of, require_data, truth_of

import keplink_jax as kl
from keplink_jax.api.reading import as_table
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.stages import capacities
from keplink_jax.kernels.stages.motion import chord_applies
from keplink_jax.kernels.thresholds import NEAREST_AU, SHORT_GAP_DAYS
from keplink_jax.orbits.pairs import conic_orbits
from keplink_jax.runtime.groups import factorize
from keplink_jax.runtime.lists import fetch, in_batches
from keplink_jax.search.propose.pair_choice import SmoothPairs, turns_on_device
from keplink_jax.search.settings import Settings
from keplink_jax.search.thresholds import PAIR_CHI2


class Labelled(NamedTuple):
    tracklets: TrackletTable
    names: np.ndarray
    label: np.ndarray  # a number for each object

    @classmethod
    def load(cls, name):
        tracklets = TrackletTable(as_table(observations_of(name)))
        labels = labels_of(name)
        names = tracklets.name
        return cls(
            tracklets, names, factorize(np.array([labels[own] for own in names], object)).which
        )

    def true(self, pairs):
        first, second = self.label[pairs].T
        return first == second


def report(title, kept, true):
    dropped, lost = 1 - kept[~true].mean(), 1 - kept[true].mean()
    print(f"{title}: drops {dropped:.3%} of false pairs, loses {lost:.3%} of true")


def pairs_alike(*keys):
    _, counts = np.unique(np.column_stack(keys), axis=0, return_counts=True)
    return (counts * (counts - 1) // 2).sum()


def smooth_pairs(tracklets):
    choice, moving = SmoothPairs(tracklets, Settings()), np.flatnonzero(tracklets.has_rate)
    turn = turns_on_device(tracklets, moving)

    def listed(some, scale):
        return fetch(choice.pairs(moving[some], turn, scale)).ends

    return np.concatenate(in_batches(listed, len(moving), most=capacities.ANCHORS))


def over_days():
    tracklets, _, label = fortnight = Labelled.load("fortnight")
    pairs = smooth_pairs(tracklets)
    true = fortnight.true(pairs)
    all_true = pairs_alike(label) - pairs_alike(label, tracklets.night)
    all_false = pairs_alike(0 * label) - pairs_alike(tracklets.night) - all_true
    print(
        f"fortnight, sky index: drops {1 - (~true).sum() / all_false:.4%} of false pairs,",
        f"loses {1 - true.sum() / all_true:.3%} of true",
    )
    one, other = tracklets.stated.records.magnitude[tracklets.first_row][pairs].T
    report("fortnight, then brightness within 1 mag", ~(np.abs(one - other) > 1), true)


def far_away():
    distant = Labelled.load("distant")
    epoch = distant.tracklets.epoch
    pairs = np.argwhere(epoch - epoch[:, None] > SHORT_GAP_DAYS)
    kept = chord_applies(*map(distant.tracklets.motion, pairs.T))
    report("distant, reach of the chord model", kept, distant.true(pairs))


def conic_meets_regions(tracklets, pairs):
    """Does q(rho1, rho2) = 0 cross the box of admissible distances? q is one parabola in each."""
    axis = np.cross(*(np.cross(tracklets.observer[k], tracklets.sight[k]) for k in pairs.T))

    def parabola(k):
        e, eta, farthest = tracklets.sight[k], tracklets.rate[k], tracklets.farthest[k]
        q, q_dot = tracklets.observer[k], tracklets.observer_velocity[k]
        terms = (np.cross(e, eta), np.cross(q, eta) + np.cross(e, q_dot), np.cross(q, q_dot))
        E, F, G = ((term * axis).sum(axis=1) for term in terms)
        rho = np.stack([0 * E + NEAREST_AU, farthest, np.clip(-F / (2 * E), NEAREST_AU, farthest)])
        return (E * rho + F) * rho + G

    one, other = map(parabola, pairs.T)
    return (one.min(axis=0) <= other.max(axis=0)) & (other.min(axis=0) <= one.max(axis=0))


def over_years():
    tracklets, names, _ = Labelled.load("pairs")
    index = {name: k for k, name in enumerate(names)}
    with open(DATA / "pairs" / "pairs.csv") as file:
        rows = list(csv.DictReader(file))
    pairs = np.array([(index[row["tracklet_1"]], index[row["tracklet_2"]]) for row in rows])
    true = np.array([row["same"] == "1" for row in rows])
    report(
        "pairs, q = 0 meets both admissible regions", conic_meets_regions(tracklets, pairs), true
    )
    for float32 in (False, True):
        found = conic_orbits(tracklets, pairs, gate=PAIR_CHI2, float32=float32)
        solved = set(map(tuple, found.ends.tolist()))
        kept = np.array([tuple(pair) in solved for pair in pairs.tolist()])
        report(f"pairs, Link2 and refinement{' behind the float32 screen' * float32}", kept, true)


require_data()
over_days()
far_away()
over_years()
for name in ("years", "distant"):
    for float32 in (False, True):
        result = kl.link(observations_of(name), float32_screen=float32)
        print(f"{name}, float32 screen {float32}:", kl.score(result, truth_of(name)))
