"""Stated probabilities against the share of linkages that are pure."""

from collections import defaultdict
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import beta

EDGES = (0.0, 0.3, 0.7, 0.97, 0.997, 1.0)  # about 0.5, 0.9 and 0.99


class Bin(NamedTuple):
    """The linkages between two of the edges."""

    probability: float  # their mean
    linkages: int
    pure: int


def labels_held(table, key, labels):
    held = defaultdict(set)
    for linkage, own in zip(table["linkage"].to_pylist(), table[key].to_pylist(), strict=True):
        held[linkage].add(labels[own])
    return held


def bins_of(result, truth, nights=0):
    """Of the linkages that have a label, and so many `nights` or more."""
    key = truth.column_names[0]
    labels = dict(zip(truth[key].to_pylist(), truth["object"].to_pylist(), strict=True))
    if key == "tracklet":
        held = labels_held(result.members, key, labels)
    else:
        kept = result.residuals.filter(result.residuals["rejected"].to_numpy() == 0)
        held = {name: own - {""} for name, own in labels_held(kept, key, labels).items()}
    rows = [row for row in result.linkages.to_pylist() if any(held[row["linkage"]])]
    rows = [row for row in rows if row["n_nights"] >= nights]
    probability = np.array([row["probability"] for row in rows])
    pure = np.array([len(held[row["linkage"]]) == 1 for row in rows])
    which = np.digitize(probability, EDGES[1:-1])
    return [
        Bin(round(float(probability[own].mean()), 5), int(own.sum()), int(pure[own].sum()))
        for own in which == np.unique(which)[:, None]
    ]


def draw_calibration(runs, path):
    """`runs` holds the bins of each by its name. Prints the points too."""
    figure, axes = plt.subplots(figsize=(6, 4.2), layout="constrained")
    limits = (0.02, 0.9999)
    for name, bins in runs.items():
        points = []
        for said, count, pure in bins:
            print(f"{name}: {pure} of {count} are pure, where the probability is {said:.4f}")
            points.append((said, *beta.ppf([0.16, 0.5, 0.84], pure + 0.5, count - pure + 0.5)))
        said, low, middle, high = np.clip(points, *limits).T
        axes.errorbar(said, middle, (middle - low, high - middle), fmt="o", capsize=2, label=name)
    axes.plot(limits, limits, color="grey", linewidth=1)
    axes.set(xscale="logit", yscale="logit", xlabel="probability", ylabel="share that is pure")
    ticks = (0.1, 0.5, 0.9, 0.99, 0.999)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(ticks, map(str, ticks))
        axis.set_ticks([], minor=True)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=90)
