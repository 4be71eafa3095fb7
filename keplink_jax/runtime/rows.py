"""Records of many rows, held as one NumPy array per column."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self, TypeAlias

import numpy as np

# Indices, a mask or a range of rows. NumPy's own types allow that a reduced mask is one value.
Selection: TypeAlias = np.ndarray | list[int] | np.bool | slice


@dataclass
class Rows:
    """Base of dataclasses whose fields are arrays with a common first axis."""

    def columns(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self, index: Selection) -> Self:
        return type(self)(**{name: column[index] for name, column in self.columns().items()})

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        return cls(
            **{
                f.name: np.concatenate([getattr(part, f.name) for part in parts])
                for f in fields(cls)
            }
        )
