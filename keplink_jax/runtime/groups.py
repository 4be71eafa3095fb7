"""Grouping the rows of NumPy columns by a key."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa


class Factors(NamedTuple):
    distinct: np.ndarray  # texts, in order of first appearance
    which: np.ndarray  # each row's index among them


class Ragged(NamedTuple):
    """Lists of integers, end to end. None is empty."""

    values: np.ndarray
    length: np.ndarray

    @classmethod
    def of(cls, lists: Sequence[Sequence[int] | np.ndarray]) -> "Ragged":
        values = np.fromiter(chain.from_iterable(lists), np.int64)
        return cls(values, np.fromiter(map(len, lists), np.int64))

    @property
    def first(self) -> np.ndarray:
        return np.cumsum(self.length) - self.length

    @property
    def owner(self) -> np.ndarray:
        """Of each value."""
        return np.repeat(np.arange(len(self.length)), self.length)

    def reduce(self, operation: np.ufunc, column: np.ndarray) -> np.ndarray:
        """For each list, over the rows of the column that it names."""
        return np.asarray(operation.reduceat(column[self.values], self.first))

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
    ordered = group[order]
    return order[np.arange(len(order)) - np.searchsorted(ordered, ordered) < keep]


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
