"""Tables that are held as one NumPy array per column."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self, TypeAlias

import numpy as np

# Indices, a mask or a range of rows. NumPy's own types allow that a reduced mask is one value.
Selection: TypeAlias = np.ndarray | list[int] | np.bool | slice


@dataclass
class Table:
    """Base of dataclasses whose fields are arrays, or further tables."""

    def columns(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def to_arrays(self, prefix: str = "") -> dict[str, np.ndarray]:
        """Under dotted names, for a file or another process."""
        arrays: dict[str, np.ndarray] = {}
        for name, column in self.columns().items():
            is_table = isinstance(column, Table)
            arrays |= column.to_arrays(f"{prefix}{name}.") if is_table else {prefix + name: column}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], prefix: str = "") -> Self:
        def column(name: str, kind: object) -> np.ndarray | Table:
            if isinstance(kind, type) and issubclass(kind, Table):
                return kind.from_arrays(arrays, f"{name}.")
            return arrays[name]

        return cls(**{own.name: column(prefix + own.name, own.type) for own in fields(cls)})

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        def joined(columns: list[Any]) -> np.ndarray | Table:
            return (type(columns[0]) if isinstance(columns[0], Table) else np).concatenate(columns)

        if len(parts) == 1:
            return parts[0]
        return cls(**{f.name: joined([getattr(own, f.name) for own in parts]) for f in fields(cls)})


@dataclass
class Rows(Table):
    """A table whose columns have one length."""

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self, index: Selection) -> Self:
        return type(self)(**{name: column[index] for name, column in self.columns().items()})

    def replaced(self, rows: np.ndarray, new: Self) -> Self:
        """With the `new` rows in the places of these."""
        source = np.arange(len(self))
        source[rows] = len(self) + np.arange(len(rows))
        return self.concatenate([self, new])[source]
