"""What every tabular format is read into: named columns of cells, and each row's line."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from keplink_jax.astrometry.records import Ledger
from keplink_jax.io.tabular.spelling import as_it_looks
from keplink_jax.runtime.errors import InputError, Option, column_option
from keplink_jax.runtime.groups import factorize

CHUNK_ROWS = 200_000  # read at once, which bounds the memory for their text
_LONGEST_QUOTE = 80  # characters of a cell in a message
_NUMBER = r"^[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,3})?$"
_ABSENT = frozenset(
    ["", "nan", "nat", "na", "n/a", "#n/a", "null", "none", "-", "--", "\\n", "<na>"]
)
_NULLS = ("\\N", "NULL")  # as databases write an empty cell
FORMULA = re.compile(r"'*[=+\-@\t\r]")  # how a cell that a spreadsheet would run begins


def plain(header: str) -> str:
    """A column name without case, spaces or punctuation."""
    return re.sub(r"[^a-z0-9]", "", header.lower())


@dataclass
class InputTable:
    """A cell that cannot be read refuses its row in the ledger, and clears it in `good`."""

    headers: list[str]
    cells: list[pa.Array]
    line: np.ndarray
    header_line: int  # 0 where there is none
    ledger: Ledger
    decimal_comma: bool = False
    good: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.good = np.ones(len(self.line), bool)

    def error(self, cause: str) -> InputError:
        line = self.header_line
        where = self.ledger.place(line) if line else self.ledger.sources[-1].name
        return InputError(f"{where}: {cause}")

    def lacking(self, what: str) -> InputError:
        hint = f"{column_option('NAME', 'HEADER')} maps other columns"
        return self.error(f"no {what} among the columns {', '.join(self.headers)}; {hint}")

    def find(self, *names: str) -> int | None:
        """The first of these columns that the table has."""
        headers = [plain(header) for header in self.headers]
        for name in map(plain, names):
            if headers.count(name) > 1:
                raise self.error(
                    f"more than one column is called {self.headers[headers.index(name)]!r}"
                )
            if name in headers:
                return headers.index(name)
        return None

    def require(self, *names: str) -> list[int]:
        found = [self.find(name) for name in names]
        if None in found:
            raise self.error(
                f"no column {names[found.index(None)]!r} among {', '.join(self.headers)}"
            )
        return [column for column in found if column is not None]

    def refuse(self, bad: np.ndarray, column: int, cause: str) -> None:
        def reason(row: int) -> str:
            cell = str(self.cells[column][row].as_py() or "")[:_LONGEST_QUOTE]
            return f"{self.headers[column]} is {cell!r}, {cause}"

        self.good &= self.ledger.screen(bad & self.good, self.line, reason)

    def strings(self, column: int) -> pa.Array:
        try:
            return pc.utf8_trim_whitespace(pc.cast(self.cells[column], pa.string()).fill_null(""))
        except pa.ArrowException:
            raise self.error(
                f"column {self.headers[column]!r} holds {self.cells[column].type}"
            ) from None

    def text(self, column: int | None) -> np.ndarray:
        return self._texts(column, str)

    def names(self, column: int | None) -> np.ndarray:
        """Text that a person chose, and so may be any word. Only a database's null is empty."""
        return self._texts(column, lambda text: "" if text in _NULLS else text)

    def words(self, column: int | None) -> np.ndarray:
        """Text of a known vocabulary. What programs write for nothing, such as NaN, is empty."""
        return self._texts(column, lambda text: "" if text.lower() in _ABSENT else text)

    def _texts(self, column: int | None, meant: Callable[[str], str]) -> np.ndarray:
        if column is None:
            return np.full(len(self.line), "", object)
        distinct, which = factorize(self.strings(column))
        damaged = np.array(["\ufffd" in text for text in distinct], bool)
        cause = f"which is not UTF-8; name the code page with {Option.ENCODING}"
        self.refuse(damaged[which], column, cause)
        unguarded = [
            meant(text[1:] if text[:1] == "'" and FORMULA.match(text) else text)
            for text in map(as_it_looks, distinct)
        ]
        return np.array(unguarded, object)[which]

    def numbers(self, column: int | None, *, required: bool | np.ndarray = False) -> np.ndarray:
        """NaN where a cell is empty; a cell that is no number refuses its row."""
        if column is None:
            return np.full(len(self.line), np.nan)
        cells = self.cells[column]
        if not (pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type)):
            text = pc.replace_substring(self.strings(column), "\u2212", "-")
            text = pc.replace_substring(text, ",", ".") if self.decimal_comma else text
            readable = pc.match_substring_regex(text, _NUMBER)
            absent = pc.is_in(pc.utf8_lower(text), pa.array(list(_ABSENT)))
            self.refuse(
                ~pc.or_(readable, absent).to_numpy(zero_copy_only=False), column, "not a number"
            )
            cells = pc.if_else(readable, text, None)
        values = pc.cast(cells, pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        self.refuse(
            np.isinf(values) | (np.isnan(values) & required),
            column,
            "but a finite number is needed",
        )
        return np.where(np.isinf(values), np.nan, values)


def table_of_rows(
    headers: Sequence[str],
    rows: Sequence[Sequence[str]],
    *,
    lines: Sequence[int],
    header_line: int,
    ledger: Ledger,
) -> InputTable:
    cells = [pa.array([row[k] for row in rows], pa.string()) for k in range(len(headers))]
    return InputTable(
        headers=[header.strip() for header in headers],
        cells=cells,
        line=np.array(lines, np.int64),
        header_line=header_line,
        ledger=ledger,
    )
