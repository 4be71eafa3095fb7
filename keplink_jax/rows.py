"""Tables held as one NumPy array per column, and the grouping of their rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
import pyarrow as pa


@dataclass
class Rows:
    """Base of dataclasses whose fields are arrays with a common first axis."""

    def columns(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self, index: Any) -> Self:
        return type(self)(**{name: column[index] for name, column in self.columns().items()})

    def __setitem__(self, index: Any, other: Self) -> None:
        for name, column in self.columns().items():
            column[index] = getattr(other, name)

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        return cls(**{f.name: np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(cls)})


def factorize(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Distinct texts in order of first appearance, and each row's index among them."""
    encoded = pa.array(values, pa.string()).dictionary_encode()
    return np.array(encoded.dictionary.to_pylist(), object), encoded.indices.to_numpy().astype(np.int64)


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


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The concatenation of arange(start, start + count)."""
    return np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
