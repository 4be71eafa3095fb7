"""Numbers and text from fields of fixed width, for a whole block of lines at once.

A field is an array of ASCII codes, shaped (lines, width).
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, UInt8

from keplink_jax.runtime.groups import Factors, factorize

Field: TypeAlias = UInt8[np.ndarray, "lines width"]
SPACE, POINT, PLUS, MINUS, ZERO, NINE = b" .+-09"
# Within "HH MM SS.sss" or "HH MM.mm".
_WHOLE, _AFTER_WHOLE, _AFTER_MINUTES = slice(0, 2), 2, 5
_MINUTES, _DECIMAL_MINUTES, _SECONDS = slice(3, 6), slice(3, None), slice(6, None)


class Number(NamedTuple):
    value: Float[np.ndarray, "lines"]
    step: Float[np.ndarray, "lines"]  # of its last digit


def is_any(codes: np.ndarray, letters: bytes) -> Bool[np.ndarray, "..."]:
    return np.isin(codes, list(letters))


def is_digit(codes: np.ndarray) -> Bool[np.ndarray, "..."]:
    return (codes >= ZERO) & (codes <= NINE)


def decimal(field: Field) -> Number:
    """Unsigned. NaN if it is blank, and infinite if it is malformed."""
    count = len(field)
    value, divisor = np.zeros(count), np.ones(count)
    begun, ended, pointed, digits, bad = np.zeros((5, count), bool)
    for column in np.ascontiguousarray(field.T):
        digit, point, blank = is_digit(column), column == POINT, column == SPACE
        bad |= ~blank & (ended | ~(digit | (point & ~pointed)))
        value = np.where(digit, 10 * value + (column - float(ZERO)), value)
        divisor = np.where(digit & pointed, 10 * divisor, divisor)
        ended |= begun & blank
        begun |= ~blank
        pointed |= point
        digits |= digit
    return Number(
        np.select([~begun, bad | ~digits], [np.nan, np.inf], value / divisor), 1 / divisor
    )


def signed(field: Field) -> Float[np.ndarray, "lines"]:
    """Spaces may part the sign from the digits."""
    at = np.argmax(field != SPACE, axis=1)
    first = field[np.arange(len(field)), at]
    is_sign = (np.arange(field.shape[1]) == at[:, None]) & is_any(first, b"+-")[:, None]
    return np.where(first == MINUS, -1, 1) * decimal(np.where(is_sign, SPACE, field)).value


def whole_part(field: Field) -> Float[np.ndarray, "lines"]:
    """The hours or degrees of a sexagesimal field."""
    return decimal(field[:, _WHOLE]).value


def sexagesimal(field: Field) -> Number:
    """In hours or degrees, with its step in seconds. Old records stop at the minutes."""
    short = field[:, _AFTER_MINUTES] == POINT
    minutes, seconds = decimal(field[:, _MINUTES]), decimal(field[:, _SECONDS])
    minutes.value[short], minutes.step[short] = decimal(field[short, _DECIMAL_MINUTES])
    timed = ~short & ~np.isnan(seconds.value)
    second = np.where(timed, seconds.value, 0.0)
    spaced = (field[:, _AFTER_WHOLE] == SPACE) & (short | (field[:, _AFTER_MINUTES] == SPACE))
    good = spaced & (minutes.value < 60) & (second <= 60)
    return Number(
        value=np.where(good, whole_part(field) + minutes.value / 60 + second / 3600, np.nan),
        step=np.where(timed, seconds.step, 60 * minutes.step),
    )


def texts(field: Field) -> Factors:
    return factorize(np.ascontiguousarray(field).view(f"S{field.shape[1]}").ravel())


def looked_up(codes: np.ndarray, meanings: dict[str, str], default: str) -> np.ndarray:
    """What each of these letters means."""
    return np.array([meanings.get(chr(code), default) for code in range(256)], object)[codes]
