"""The ADES file by which new detections go to the Minor Planet Center. Nothing is ever sent."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from keplink_jax.astrometry.records import Records
from keplink_jax.io.observations.ades import PSV_VERSION, psv_lines
from keplink_jax.runtime.errors import InputError
from keplink_jax.runtime.groups import factorize

_TRACKLET_NAME = re.compile(r"[A-Za-z0-9_-]{1,8}")
_LONGEST_TEXT = 100  # characters of a name in the header
DETECTORS = ("CCD", "CMO")


class Context(NamedTuple):
    """What ADES requires of a submission beyond its detections, under the names of the flags."""

    submitter: str
    measurer: list[str]
    telescope: str  # its design
    aperture: float  # m
    detector: str
    catalog: str  # of the stars, for the rows that name none


def _check(context: Context, records: Records) -> None:
    needed = {"submitter": context.submitter, "telescope": context.telescope}
    missing = [f"--{flag}" for flag, text in needed.items() if not text.strip()]
    missing += ["--aperture"] * (not 0 < context.aperture < np.inf)
    missing += ["--catalog"] * (not context.catalog and "" in set(records.catalog))
    if missing:
        raise InputError(f"a submission to the MPC needs {', '.join(missing)}")
    for text in (*needed.values(), *context.measurer):
        if "|" in text or not text.isprintable() or not 0 < len(text.strip()) <= _LONGEST_TEXT:
            raise InputError(
                f"ADES takes one line of up to 100 characters, without |, not {text!r}"
            )
    if not re.fullmatch(r"[A-Za-z0-9_.]{0,8}", context.catalog):
        raise InputError(f"--catalog takes an ADES name such as Gaia3, not {context.catalog!r}")
    for name in set(records.name):
        if not _TRACKLET_NAME.fullmatch(name):
            raise InputError(
                f"the MPC takes tracklet names of up to 8 letters, digits, _ and -, not {name!r}; "
                "`keplink link --ungrouped` gives such names"
            )


def format_submission(records: Records, context: Context) -> str:
    """A block for each station. Tracklets keep their names, which the identifications refer to."""
    _check(context, records)
    records = replace(
        records,
        mode=np.where(records.mode == "", context.detector, records.mode),
        catalog=np.where(records.catalog == "", context.catalog, records.catalog),
        rounding=np.full(len(records), np.nan),  # only the MPC may state a precision
    )
    lines, (codes, which) = [PSV_VERSION], factorize(records.station)
    for k, code in enumerate(codes):
        own = records[which == k]
        lines += [
            *("# observatory", f"! mpcCode {code}"),
            *("# submitter", f"! name {context.submitter}"),
            *(
                "# measurers",
                *(f"! name {name}" for name in context.measurer or [context.submitter]),
            ),
            *("# telescope", f"! design {context.telescope}", f"! aperture {context.aperture:.3f}"),
            f"! detector {context.detector}",
            *psv_lines(own, own.name),
        ]
    return "\n".join(lines) + "\n"
