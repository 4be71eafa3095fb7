"""Grouping the rows of NumPy columns by a key."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from keplink_jax.runtime.rows import Rows, Selection


class Factors(NamedTuple):
    distinct: np.ndarray  # texts, in order of first appearance
    which: np.ndarray  # each row's index among them


@dataclass
class Ragged(Rows):
    """A column of lists, with their values end to end."""

    values: np.ndarray
    length: np.ndarray

    @classmethod
    def of(cls, lists: Sequence[Sequence[int] | np.ndarray], kind: type = np.int64) -> "Ragged":
        values: np.ndarray = np.fromiter(chain.from_iterable(lists), kind)
        return cls(values, np.fromiter(map(len, lists), np.int64))

    @classmethod
    def sets(cls, owner: np.ndarray, values: np.ndarray, count: int) -> "Ragged":
        """So many lists, each with the distinct integers that it owns, ascending."""
        width = values.max(initial=0) + np.int64(1)
        owner, values = np.divmod(np.unique(owner * width + values), width)
        return cls(values, np.bincount(owner, minlength=count))

    def __len__(self) -> int:
        return len(self.length)

    def __getitem__(self, index: Selection) -> "Ragged":
        length = self.length[index]
        return Ragged(self.values[ranges(self.first[index], length)], length)

    @property
    def first(self) -> np.ndarray:
        """Where each list begins among the values."""
        return np.cumsum(self.length) - self.length

    @property
    def last(self) -> np.ndarray:
        return np.cumsum(self.length) - 1

    @property
    def owner(self) -> np.ndarray:
        """The list of each value."""
        return np.repeat(np.arange(len(self)), self.length)

    def lists(self) -> list[list[int]]:
        values = self.values.tolist()
        return [values[a:b] for a, b in pairwise([0, *np.cumsum(self.length).tolist()])]

    def holding(self, values: np.ndarray) -> "Ragged":
        return Ragged(values, self.length)

    def count(self, marked: np.ndarray) -> np.ndarray:
        """For each list, how many of its values are marked."""
        return np.bincount(self.owner[marked], minlength=len(self))

    def where(self, keep: np.ndarray) -> "Ragged":
        return Ragged(self.values[keep], self.count(keep))

    def union(self, other: "Ragged") -> "Ragged":
        owner, values = np.append(self.owner, other.owner), np.append(self.values, other.values)
        return Ragged.sets(owner, values, len(self))

    def is_in(self, other: "Ragged") -> np.ndarray:
        """For each value, whether the other's list of the same place has it."""
        width = max(self.values.max(initial=0), other.values.max(initial=0)) + np.int64(1)
        return np.isin(self.owner * width + self.values, other.owner * width + other.values)

    def fold(self, operation: np.ufunc) -> np.ndarray:
        """Over the values of each list, of which none may be empty."""
        return np.asarray(operation.reduceat(self.values, self.first))

    def reduce(self, operation: np.ufunc, column: np.ndarray) -> np.ndarray:
        """The same over the rows of a column that the values name."""
        return self.holding(column[self.values]).fold(operation)

    def overlapping(self) -> np.ndarray:
        """Which lists have a value that is in another too."""
        return self.reduce(np.maximum, np.bincount(self.values)) > 1

    def span(self, column: np.ndarray) -> np.ndarray:
        return np.asarray(self.reduce(np.maximum, column) - self.reduce(np.minimum, column))


def factorize(texts: np.ndarray | pa.Array) -> Factors:
    encoded = pa.array(texts, pa.string()).dictionary_encode()
    distinct = np.array(encoded.dictionary.to_pylist(), object)
    return Factors(distinct, encoded.indices.to_numpy().astype(np.int64))


def group_numbers(*keys: np.ndarray) -> np.ndarray:
    """Number the distinct combinations of integer keys, in order of first appearance."""
    numbers = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        key = key.astype(np.int64) - key.min(initial=0)
        combined = numbers * (key.max(initial=0) + 1) + key
        numbers = pa.array(combined).dictionary_encode().indices.to_numpy().astype(np.int64)
    return numbers


def run_starts(keys: np.ndarray) -> np.ndarray:
    """Where each run of equal keys begins."""
    return np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]])[: len(keys)])


def runs(keys: np.ndarray) -> Iterator[slice]:
    edges = [*run_starts(keys).tolist(), len(keys)]
    return map(slice, edges[:-1], edges[1:])


def best_in_group(group: np.ndarray, cost: np.ndarray, keep: int = 1) -> np.ndarray:
    """Rows of the `keep` lowest costs in each group, sorted by group and then cost."""
    order = np.lexsort((cost, group))
    return order[rank_in_group(group[order]) < keep]


def rank_in_group(group: np.ndarray) -> np.ndarray:
    """Each row's place within its group, for rows that are sorted by group."""
    return np.arange(len(group)) - np.searchsorted(group, group)


def take_in_turn(groups: Ragged, most_taken: float = 0.0) -> np.ndarray:
    """Which groups are kept, if each in turn takes its values and may find that share gone."""
    kept, taken = np.ones(len(groups), bool), set[int]()
    disputed = np.flatnonzero(groups.overlapping())
    for k, group in zip(disputed.tolist(), groups[disputed].lists(), strict=True):
        if len(taken.intersection(group)) > most_taken * len(group):
            kept[k] = False
        else:
            taken.update(group)
    return kept


def mean_in_groups(group: np.ndarray, values: np.ndarray, groups: int) -> np.ndarray:
    """NaN for a group without any."""
    count = np.bincount(group, minlength=groups)
    return np.bincount(group, values, groups) / np.where(count > 0, count, np.nan)


def median_in_groups(group: np.ndarray, values: np.ndarray, groups: int) -> np.ndarray:
    """NaN for a group without any."""
    ordered = np.append(values[np.lexsort((values, group))], np.nan)
    count = np.bincount(group, minlength=groups)
    middle = np.cumsum(count) - count + np.array([(count - 1) // 2, count // 2])
    return np.asarray(ordered[np.where(count > 0, middle, -1)].mean(axis=0))


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The concatenation of arange(start, start + count)."""
    return np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


def spread_evenly(count: int, most: int) -> np.ndarray:
    """Of the numbers below `count`, so many at most, with the first and the last."""
    return np.linspace(0, count - 1, min(most, count)).round().astype(np.int64)
