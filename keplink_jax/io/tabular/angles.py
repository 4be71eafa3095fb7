"""Angles in a table that are written in sixtieths, as 12:24:16.56 or +12°02'54"."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from keplink_jax.io.tabular.input_table import InputTable

_SEXAGESIMAL = (
    r"(?i)^(?P<sign>[-+\x{2212}\x{2013}]?) *(?P<whole>\d{1,3})(?P<mark> *[:hd°º] *| +)"
    r"(?P<minutes>\d\d?(?:[.,]\d+)?)"
    r"(?:(?: *[:m'\x{2032}\x{2019}] *| +)(?P<seconds>\d\d?(?:[.,]\d*)?))?"
    r" *(?:[ms'\x{22}\x{2032}\x{2033}\x{201d}]|'')?$"
)
_SNIFFED_ROWS = 1000


class Angles(NamedTuple):
    degrees: np.ndarray
    step_arcsec: np.ndarray  # of the last digit; NaN if that is not known


def is_sexagesimal(table: InputTable, column: int) -> bool:
    """Whether most of its first cells are."""
    if pa.types.is_floating(table.cells[column].type):
        return False
    texts = table.strings(column)[:_SNIFFED_ROWS]
    numeric = pc.match_substring_regex(texts, r"^[-+]?[\d.,]+$")
    return pc.match_substring_regex(texts, _SEXAGESIMAL).true_count > numeric.true_count


def _number(texts: pa.Array) -> np.ndarray:
    pointed = pc.replace_substring(pc.if_else(pc.equal(texts, ""), None, texts), ",", ".")
    return pointed.cast(pa.float64()).to_numpy(zero_copy_only=False)


def _step(texts: pa.Array) -> np.ndarray:
    decimals = pc.utf8_length(pc.replace_substring_regex(texts, r"^\d*[.,]?", ""))
    return 10.0 ** -decimals.to_numpy(zero_copy_only=False)


def read_sexagesimal(
    table: InputTable, column: int, *, in_hours: bool | None, required: np.ndarray
) -> Angles:
    """A cell's own mark, such as h or d, comes before `in_hours`. None leaves that open."""
    found = pc.extract_regex(table.strings(column), _SEXAGESIMAL)
    sign, whole, mark, minutes, seconds = (part.fill_null("") for part in found.flatten())
    hourly, in_degrees = (
        pc.match_substring_regex(mark, own, ignore_case=True).to_numpy(zero_copy_only=False)
        for own in ("h", "[d°º]")
    )
    minute, second = _number(minutes), _number(seconds)
    timed = ~np.isnan(second)
    sound = (minute < 60) & ~(second > 60) & ~(timed & (minute % 1 != 0))
    table.refuse(~sound & required, column, "not an angle such as 12:24:16.56, as the others are")
    if in_hours is None:
        header = re.sub("(?i)[^a-z]*(deg(rees)?|rad)[^a-z]*$", "", table.headers[column])
        cause = f"which may be in hours or degrees; if in hours, call the column {header}"
        table.refuse(sound & ~hourly & ~in_degrees, column, cause)
    unit = np.where(hourly | (bool(in_hours) & ~in_degrees), 15.0, 1.0)
    positive = pc.is_in(sign, pa.array(["", "+"])).to_numpy(zero_copy_only=False)
    value = _number(whole) + minute / 60 + np.nan_to_num(second) / 3600
    return Angles(
        degrees=np.where(positive, unit, -unit) * value,
        step_arcsec=unit * np.where(timed, _step(seconds), 60 * _step(minutes)),
    )
