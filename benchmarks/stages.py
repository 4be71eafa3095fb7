"""What survives each step of `link` on the real sets: python benchmarks/stages.py [SET...]

Then the score, and each object missed and each impure linkage.
"""

import sys
from collections import Counter, defaultdict

import numpy as np
from common import SETS, labels_of, observations_of, require_data, truth_of

import keplink_jax as kl
from keplink_jax.api.linking import run_search
from keplink_jax.api.reading import as_table
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.runtime.groups import Ragged
from keplink_jax.runtime.monitor import Monitor
from keplink_jax.search.run import STEPS, Run
from keplink_jax.search.thresholds import CONFIRM_NIGHTS


class Funnel(Monitor):
    """Counts the survivors by kind, and notes the objects that have a true one."""

    def __init__(self, objects, detections):
        super().__init__()
        self.objects, self.kinds, self.reached = objects, defaultdict(Counter), defaultdict(set)
        # The search's own table has the same order, whatever errors it assumes.
        names = [objects.get(name, "") for name in TrackletTable(detections).name]
        self.names, (self.unknown, *label) = np.unique(["", *names], return_inverse=True)
        self.label = np.array(label)

    def passed(self, step, members):
        super().passed(step, members)
        if len(members):
            rows = members.lists() if isinstance(members, Ragged) else members
            first, *others = self.label[np.array(rows)].T
            alike, known = (others == first).all(axis=0), first != self.unknown
            self.kinds[step].update(
                true=(alike & known).sum(), unlabelled=(alike & ~known).sum(), false=(~alike).sum()
            )
            self.reached[step] |= set(self.names[first[alike & known]])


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
        passed = [step for step in STEPS if label in funnel.reached[step]] or ["none"]
        print(f"  missed: {label}, with {findable[label]} nights; last step passed: {passed[-1]}")


require_data()
for name in sys.argv[1:] or SETS:
    truth, detections = truth_of(name), as_table(observations_of(name))
    funnel, findable = Funnel(labels_of(name), detections), findable_objects(truth)
    result = run_search(detections, Run(monitor=funnel))
    print(
        f"\n{name:<20}{'true':>10}{'false':>12}{'unlabelled':>12}{'objects':>9} of {len(findable)}"
    )
    for step in STEPS:
        kinds, reached = funnel.kinds[step], len(funnel.reached[step] & findable.keys())
        counts = f"{kinds['true']:>10,}{kinds['false']:>12,}{kinds['unlabelled']:>12,}"
        print(f"{step:<20}{counts}{reached:>9}")
    print(result, kl.score(result, truth), sep="\n")
    print_faults(result, funnel, findable)
