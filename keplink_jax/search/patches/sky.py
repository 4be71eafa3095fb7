"""Dividing the sky into patches that an object of the main belt does not leave.

A detection's *place* is where it would be at the survey's middle date, seen from the Sun, if it
were on a circular orbit in the middle of the belt. That takes out the motion that most objects
share. What is left is an object's *drift*. Places are unit vectors, and patches are bounded by
planes, so neither a pole nor the seam of right ascension is special.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from keplink_jax.kernels.constants import MU, OBLIQUITY
from keplink_jax.kernels.numerics.sphere import dot, length
from keplink_jax.runtime.groups import spread_evenly

_BELT_AU = 2.5
_MEAN_MOTION = math.sqrt(MU / _BELT_AU**3)  # rad/day
_COS, _SIN = math.cos(OBLIQUITY), math.sin(OBLIQUITY)
_TO_ECLIPTIC = np.array([[1, 0, 0], [0, _COS, _SIN], [0, -_SIN, _COS]])

# rad/day. Patches overlap by so much drift. At opposition that is 0.25 deg/day on the sky, which
# holds nearly all of the belt and what lies beyond it.
USUAL_DRIFT = math.radians(0.15)
# rad, added to every overlap: a night's tracklet is then whole on one side.
MARGIN = math.radians(0.12)
# days. Over longer, the error in an object's distance moves its place farther than it drifts.
LONGEST_DAYS = 64.0

_SAMPLE = 200_000  # of the items, on which the patches are planned; a patch's load is good to 2%
_FILL = 0.95  # of the capacity, which leaves room for that
# A cut must take so much off the larger side. Over all, overlaps may multiply the work so much.
_LEAST_GAIN, _MOST_WORK = 0.1, 6.0
_OVERLAPS = (1.1, 1.2, 1.35, 1.5, 2.0)  # what they are expected to do so by; the best plan is taken


def seen_from_the_sun(
    sight: Float[np.ndarray, "n 3"], observer: Float[np.ndarray, "n 3"]
) -> Float[np.ndarray, "n 3"]:
    """Where each line of sight meets the belt, in ecliptic axes."""
    along = dot(observer, sight)
    distance = np.sqrt(np.maximum(along**2 + _BELT_AU**2 - dot(observer, observer), 0)) - along
    position = observer + sight * distance[:, None]
    return np.asarray(position / length(position)[:, None] @ _TO_ECLIPTIC.T)


def turned_back(direction: Float[np.ndarray, "n 3"], days: Float[np.ndarray, "n"]) -> np.ndarray:
    """To where the belt's motion had each one so many days before."""
    cos, sin, (x, y, z) = np.cos(_MEAN_MOTION * days), np.sin(_MEAN_MOTION * days), direction.T
    return np.column_stack([cos * x + sin * y, cos * y - sin * x, z])


def usual_reach(days: np.ndarray, margin: float = MARGIN) -> np.ndarray:
    """How far from its place at the middle date an object may be, so many days from it."""
    return margin + USUAL_DRIFT * np.abs(days)


class Patch(NamedTuple):
    """The places on the side of every plane that its normal points to."""

    normal: Float[np.ndarray, "planes 3"]
    offset: Float[np.ndarray, "planes"]

    def holds(self, place: Float[np.ndarray, "n 3"], reach: np.ndarray) -> Bool[np.ndarray, "n"]:
        """Those within their `reach` of it. NaN is anywhere."""
        held = np.ones(len(place), bool)
        for normal, offset in zip(self.normal.astype(place.dtype), self.offset, strict=True):
            held &= ~(place @ normal + reach < offset)
        return held

    def cut(self, normal: np.ndarray, offset: float) -> tuple["Patch", "Patch"]:
        sides = (
            Patch(np.vstack([self.normal, sign * normal]), np.append(self.offset, sign * offset))
            for sign in (-1, 1)
        )
        return next(sides), next(sides)


WHOLE_SKY = Patch(np.zeros((0, 3)), np.zeros(0))


class Items(NamedTuple):
    """What is to be shared out among patches."""

    place: Float[np.ndarray, "n 3"]
    reach: Float[np.ndarray, "n"]  # rad; it goes to every patch within this
    load: Float[np.ndarray, "n"]

    def at(self, rows: np.ndarray) -> "Items":
        return Items._make(column[rows] for column in self)

    def within(self, patch: Patch) -> "Items":
        return self.at(patch.holds(self.place, self.reach))


def _best_cut(patch: Patch, items: Items, share: float) -> tuple[Patch, Patch] | None:
    """Across one of its two long axes, with this share of its own items on the first side."""
    load, core = items.load.sum(), patch.holds(items.place, 0 * items.reach)
    if core.sum() < 2:
        return None
    (_, axes), tried = np.linalg.eigh(np.cov(items.place[core].T)), []
    for normal in axes.T[1:]:
        along = items.place[core] @ normal
        offset = np.quantile(along, share, weights=items.load[core], method="inverted_cdf")
        sides = patch.cut(normal, float(offset))
        loads = [items.load[side.holds(items.place, items.reach)].sum() for side in sides]
        if max(loads) < (1 - _LEAST_GAIN) * load:
            tried.append((sum(loads), sides))
    return min(tried, key=lambda own: own[0])[1] if tried else None


def _cut_up(everything: Items, count: int, capacity: float) -> tuple[float, list[Patch]]:
    """Into about so many patches, with the sum of their loads. That is infinite if it fails."""
    waiting, patches, work = [(WHOLE_SKY, everything, count)], list[Patch](), 0.0
    while waiting and work < _MOST_WORK * everything.load.sum():
        patch, items, count = waiting.pop()
        if (own := items.load.sum()) <= capacity:
            patches, work = [*patches, patch], work + own
            continue
        count = max(count, math.ceil(own / capacity))
        if not (sides := _best_cut(patch, items, count // 2 / count)):
            return math.inf, []
        counts = count // 2, count - count // 2
        waiting += [(side, items.within(side), k) for side, k in zip(sides, counts, strict=True)]
    return (math.inf, []) if waiting else (work, patches)


def divide(everything: Items, capacity: float) -> list[Patch] | None:
    """Patches of so much load at most, neighbours in turn. None if they would overlap too much."""
    if (total := float(everything.load.sum(dtype=float))) <= capacity:
        return [WHOLE_SKY]
    rows = spread_evenly(len(everything.load), _SAMPLE)
    place, reach, load = (column[rows].astype(float) for column in everything)
    sample, capacity = Items(place, reach, load * total / load.sum()), _FILL * capacity
    counts = sorted({math.ceil(own * total / capacity) for own in _OVERLAPS})
    tried = (_cut_up(sample, count, capacity) for count in counts)
    return min(tried, key=lambda own: own[0])[1] or None
