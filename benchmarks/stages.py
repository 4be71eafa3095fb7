"""What survives each stage of `link` on the real sets, true and false: python benchmarks/stages.py [SET...]"""

import sys
from collections import Counter, defaultdict

import numpy as np
from common import DATA, SETS, observations_of, require_data

import keplink_jax as kl
from keplink_jax.io.simple_table import read_truth
from keplink_jax.linking import run_search
from keplink_jax.search.monitor import STAGES, Monitor
from keplink_jax.search.settings import Settings


class Funnel(Monitor):
    def __init__(self, truth):
        super().__init__()
        self.objects = dict(zip(truth["tracklet"].to_pylist(), truth["object"].to_pylist(), strict=True))
        self.kinds, self.reached = defaultdict(Counter), defaultdict(set)

    def plan(self, catalog, pairs, resumed):
        names = [self.objects.get(name, "") for name in catalog.stated.tracklets[catalog.source]]
        self.names, self.label = np.unique(["", *names], return_inverse=True)

    def passed(self, stage, members):
        super().passed(stage, members)
        if len(members):
            labels = self.label[1 + np.array(members)]
            alike, known = (labels == labels[:, :1]).all(axis=1), labels[:, 0] > 0
            self.kinds[stage].update(
                true=(alike & known).sum(), unlabelled=(alike & ~known).sum(), false=(~alike).sum()
            )
            self.reached[stage] |= set(self.names[labels[alike & known, 0]])


require_data()
for name in sys.argv[1:] or SETS:
    truth = read_truth(DATA / name / "truth.csv")
    labels = truth["object"].to_pylist()
    nights = Counter(label for label, _ in set(zip(labels, truth["night"].to_pylist(), strict=True)) if label)
    findable = {label for label, count in nights.items() if count >= 4}
    funnel = Funnel(truth)
    result = run_search(kl.read_observations(observations_of(name)), Settings(), None, None, funnel)
    print(f"\n{name:<20}{'true':>10}{'false':>12}{'unlabelled':>12}{'objects':>9} of {len(findable)}")
    for stage in STAGES:
        kinds, reached = funnel.kinds[stage], len(funnel.reached[stage] & findable)
        print(f"{stage:<20}{kinds['true']:>10,}{kinds['false']:>12,}{kinds['unlabelled']:>12,}{reached:>9}")
    print(result, kl.score(result, truth), sep="\n", flush=True)
