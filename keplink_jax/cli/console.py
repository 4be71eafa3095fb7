"""Tables for a person on stdout; progress and warnings on stderr."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import pyarrow as pa

_PLAIN_INTERVAL_S = 10.0  # between lines of progress in a log
_DECIMALS = {"chi2": 2, "rms": 2, "arc": 2, "clock": 2, "sigma": 3}  # by how a column's name begins


def _printable(text: str) -> str:
    """Names come from files, and must not drive the terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def warn(message: str) -> None:
    print(_printable(message), file=sys.stderr, flush=True)


def _cell(name: str, value: object) -> str:
    if not isinstance(value, float):
        return "" if value is None else _printable(str(value))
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


@contextmanager
def progress_bars() -> Iterator[Callable[[str, float, float], None]]:
    """Gives update(stage, done, total): a live bar on a terminal, and else a line now and then."""
    if not sys.stderr.isatty():
        due: dict[str, float] = {}

        def log(stage: str, done: float, total: float) -> None:
            if done >= total or time.monotonic() >= due.get(stage, 0.0):
                due[stage] = time.monotonic() + _PLAIN_INTERVAL_S
                share = done / total if total else 1.0
                warn(f"{stage:<18} [{'#' * int(30 * share):<30}] {share:4.0%}")

        yield log
        return
    from rich.console import Console
    from rich.progress import Progress, TaskID

    with Progress(console=Console(stderr=True), redirect_stdout=False) as bars:
        tasks: dict[str, TaskID] = {}

        def update(stage: str, done: float, total: float) -> None:
            if stage not in tasks:
                tasks[stage] = bars.add_task(stage)
            bars.update(tasks[stage], completed=done or not total, total=total or 1)

        yield update
