"""A table of every solution for some pairs or triplets: the job of `keplink link2` and `link3`."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations, islice

import numpy as np
import pyarrow as pa
from jaxtyping import Int

from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.io.tabular.versions import FORMAT_VERSION
from keplink_jax.io.tabular.write import make_table
from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.kernels.status import Status
from keplink_jax.orbits.description import describe_orbits
from keplink_jax.orbits.solutions import Listing, SolutionRows, list_solutions

_GROUPS_AT_ONCE = 32_768  # bounds the memory, however many there are


def _table(names: np.ndarray, rows: SolutionRows) -> pa.Table:
    """`names` holds those of each group's tracklets."""

    def numbered(pattern: str, values: np.ndarray) -> dict[str, np.ndarray]:
        return {pattern.format(k + 1): column for k, column in enumerate(values.T)}

    return make_table(
        {
            **numbered("tracklet_{}", names[rows.group]),
            **numbered("rho_{}_au", rows.rho),
            "chi2_compatibility": rows.compatibility,
            "chi2": rows.chi2,
            "accepted": rows.accepted,
            **describe_orbits(Orbit(rows.state, rows.epoch)),
            "origin": rows.origin,
            **numbered("rho_dot_{}_au_day", rows.rho_dot),
            **numbered("refined_rho_{}_au", rows.refined_rho),
            "format_version": np.full(len(rows), FORMAT_VERSION),
        }
    )


class Solving:
    """The `listed` groups of `size` tracklets, as indices into the observations'; or else all."""

    def __init__(
        self,
        observations: DetectionTable,
        *,
        size: int,
        listed: Int[np.ndarray, "groups size"] | None,
        method: str,
    ) -> None:
        self._tracklets, self._size, self._method = TrackletTable(observations), size, method
        self._groups: Iterator[Sequence[int]]
        if listed is None:
            self._groups = combinations(self._tracklets.source.tolist(), size)
            self.total = math.comb(len(self._tracklets), size)
        else:
            self._groups, self.total = iter(listed.tolist()), len(listed)
        self.outcomes: Counter[str] = Counter()  # of the groups so far, by outcome

    def chunks(self, report: Callable[[int], None]) -> Iterator[pa.Table]:
        """At least one. `report` hears how many groups are done."""
        names, in_table = self._tracklets.stated.names, np.argsort(self._tracklets.source)
        if not self.total:
            yield _table(np.zeros((0, self._size), object), SolutionRows.none(self._size))
        for done in range(0, self.total, _GROUPS_AT_ONCE):
            members = np.array(list(islice(self._groups, _GROUPS_AT_ONCE)))
            listing = list_solutions(self._tracklets, in_table[members], self._method)
            self._count(listing)
            yield _table(names[members], listing.rows)
            report(done + len(members))

    def _count(self, listing: Listing) -> None:
        rows = listing.rows
        self.outcomes["have an accepted solution"] += len(np.unique(rows.group[rows.accepted]))
        for code in np.delete(listing.status, rows.group).tolist():
            cause = "no root is a bound orbit" if code == Status.OK else Status(code).message
            self.outcomes[f"have no row: {cause}"] += 1
