"""`keplink export`, `calibrate` and `score`: what to do with a finished run."""

import json
import sys
from argparse import Namespace

import numpy as np

from keplink_jax.astrometry.records import Frame, Records
from keplink_jax.calibration import calibrate
from keplink_jax.cli.common import check_output, deliver
from keplink_jax.cli.console import print_table
from keplink_jax.errors import InputError
from keplink_jax.io.files import replacing
from keplink_jax.io.lists import read_truth
from keplink_jax.io.observations.ades import format_psv
from keplink_jax.io.observations.obs80_writer import format_obs80
from keplink_jax.io.results.link_result import LinkResult, believed, read_result, records_of
from keplink_jax.io.results.submission import Context, format_submission
from keplink_jax.runtime.messages import warn
from keplink_jax.scoring import score


def _wanted(result: LinkResult, options: Namespace) -> set[str]:
    names = result.linkages["linkage"].to_numpy()
    for name in set(options.linkages) - set(names):
        raise InputError(f"{options.result} has no linkage {name!r}")
    confirmed = result.linkages["status"].to_numpy() == "confirmed"
    usual = believed(result) if options.format == "submission" else confirmed
    return set(options.linkages or names[usual])


def _submission(records: Records, rejected: np.ndarray, options: Namespace) -> str:
    if rejected.all():
        raise InputError(f"{options.result} has no linkage that is confirmed or likely")
    context = Context._make(vars(options)[name] for name in Context._fields)
    text = format_submission(records[~rejected], context)
    if rejected.any():
        warn(f"outliers left out: {rejected.sum():,}")
    return text


def run_export(options: Namespace) -> None:
    check_output(options)
    result = read_result(options.result)
    wanted, owner = _wanted(result, options), result.residuals["linkage"].to_numpy()
    rows = np.array([name in wanted for name in owner], bool)
    records = records_of(result, str(options.result))[rows]
    if (records.frame == Frame.HELIOCENTRIC).any():
        raise InputError(
            f"{options.result}: made from attributables or observers given from the Sun, "
            "which MPC formats do not take"
        )
    if options.format == "obs80" and any(len(code) != 3 for code in records.station):
        raise InputError(
            f"{options.result}: 80 columns hold only three-character station codes; "
            "use --format psv"
        )
    if options.format == "submission":
        text = _submission(records, result.residuals["rejected"].to_numpy()[rows] == 1, options)
    else:  # other fitters group by name, so every detection goes under its linkage's
        text = (format_psv if options.format == "psv" else format_obs80)(records, owner[rows])
    if options.out is None:
        sys.stdout.write(text)
        return
    with replacing(options.out) as file:
        file.write(text.encode())
    warn(f"wrote {options.out}")


def run_calibrate(options: Namespace) -> None:
    check_output(options)
    table = calibrate(read_result(options.result))
    shown = [name for name in table.column_names if name != "format_version"]
    if options.out is not None:
        print_table([table], shown)
    deliver(options, [table], shown)


def run_score(options: Namespace) -> None:
    found = score(read_result(options.result), read_truth(options.truth))
    print(json.dumps({name: round(value, 4) for name, value in found._asdict().items()}))
