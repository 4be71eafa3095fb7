"""What survives each stage of `link` on the real sets: python benchmarks/stages.py [SET...]

Then the score, and each object missed and each impure linkage.
"""

import sys
from collections import Counter, defaultdict

import numpy as np
from common import SETS, labels_of, observations_of, require_data, truth_of

import keplink_jax as kl
from keplink_jax.linking import run_search
from keplink_jax.search.monitor import STAGES, Monitor
from keplink_jax.search.settings import Settings
from keplink_jax.search.thresholds import CONFIRM_NIGHTS


class Funnel(Monitor):
    """Counts the survivors by kind, and notes the objects that have a true one."""

    def __init__(self, objects):
        super().__init__()
        self.objects, self.kinds, self.reached = objects, defaultdict(Counter), defaultdict(set)

    def plan(self, tracklets, *, budget, resumed):
        names = [
            self.objects.get(name, "") for name in tracklets.stated.tracklets[tracklets.source]
        ]
        self.names, (self.unknown, *label) = np.unique(["", *names], return_inverse=True)
        self.label = np.array(label)

    def passed(self, stage, members):
        super().passed(stage, members)
        if len(members):
            first, *others = self.label[np.array(members)].T
            alike, known = (others == first).all(axis=0), first != self.unknown
            self.kinds[stage].update(
                true=(alike & known).sum(), unlabelled=(alike & ~known).sum(), false=(~alike).sum()
            )
            self.reached[stage] |= set(self.names[first[alike & known]])


def findable_objects(truth):
    """With the number of their nights."""
    seen = {(row["object"], row["night"]) for row in truth.to_pylist() if row["object"]}
    nights = Counter(label for label, _ in seen)
    return {label: count for label, count in nights.items() if count >= CONFIRM_NIGHTS}


def print_faults(result, funnel, findable):
    labels, found = defaultdict(Counter), set()
    for row in result.members.to_pylist():
        labels[row["linkage"]][funnel.objects[row["tracklet"]]] += 1
    for row in result.linkages.to_pylist():
        own = labels[row["linkage"]]
        if row["status"] == "confirmed" and len(own) > 1:
            print(f"  impure, at log odds {row['log_odds']:.1f}: {dict(own)}")
        elif row["status"] == "confirmed":
            found.update(own)
    for label in sorted(findable.keys() - found):
        passed = [stage for stage in STAGES if label in funnel.reached[stage]] or ["none"]
        print(f"  missed: {label}, with {findable[label]} nights; last stage passed: {passed[-1]}")


require_data()
for name in sys.argv[1:] or SETS:
    truth, funnel = truth_of(name), Funnel(labels_of(name))
    observations, findable = kl.read_observations(observations_of(name)), findable_objects(truth)
    result = run_search(observations, settings=Settings(), monitor=funnel)
    print(
        f"\n{name:<20}{'true':>10}{'false':>12}{'unlabelled':>12}{'objects':>9} of {len(findable)}"
    )
    for stage in STAGES:
        kinds, reached = funnel.kinds[stage], len(funnel.reached[stage] & findable.keys())
        counts = f"{kinds['true']:>10,}{kinds['false']:>12,}{kinds['unlabelled']:>12,}"
        print(f"{stage:<20}{counts}{reached:>9}")
    print(result, kl.score(result, truth), sep="\n")
    print_faults(result, funnel, findable)
