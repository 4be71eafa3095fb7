"""Tables for a person on stdout."""

from collections.abc import Iterable, Sequence

import pyarrow as pa

from keplink_jax.runtime.messages import printable

_DECIMALS = {"chi2": 2, "rms": 2, "arc": 2, "clock": 2, "sigma": 3}  # by how a column's name begins
_DECIMALS |= dict.fromkeys(
    ("position_angle", "motion", "magnitude", "altitude", "elong", "moon"), 1
)
_DECIMALS |= {"rate_arcsec": 2, "separation": 2}
_TWO_DIGITS = ("sigma_a_au", "sigma_e", "sigma_i_deg", "neo_probability")  # these span many decades


def _cell(name: str, value: object) -> str:
    if not isinstance(value, float):
        return "" if value is None else printable(str(value))
    if name in _TWO_DIGITS:
        return f"{value:.2g}"
    decimals = next((count for start, count in _DECIMALS.items() if name.startswith(start)), 5)
    return f"{value:.{decimals}f}" if abs(value) < 1e6 else f"{value:.2e}"


def print_table(chunks: Iterable[pa.Table], columns: Sequence[str] | None = None) -> None:
    widths: list[int] = []
    for chunk in chunks:
        names = list(columns or chunk.column_names)
        cells = [[_cell(name, value) for value in chunk[name].to_pylist()] for name in names]
        rows = (
            list(zip(*cells, strict=True)) if widths else [tuple(names), *zip(*cells, strict=True)]
        )
        widths = widths or [
            max(map(len, [name, *column])) for name, column in zip(names, cells, strict=True)
        ]
        align = [str.ljust if pa.types.is_string(chunk[name].type) else str.rjust for name in names]
        for row in rows:
            print(
                "  ".join(
                    pad(cell, width) for pad, cell, width in zip(align, row, widths, strict=True)
                ).rstrip()
            )
