"""`keplink export`."""

import sys
from argparse import Namespace

import numpy as np

from keplink_jax.astrometry.centres import SUN
from keplink_jax.astrometry.records import Frame, Records
from keplink_jax.cli.common import check_output
from keplink_jax.io.files import in_use, replacing, write_together
from keplink_jax.io.lists import read_linkage_list
from keplink_jax.io.observations.ades import format_psv
from keplink_jax.io.observations.obs80_writer import format_obs80
from keplink_jax.io.results import mpc_files
from keplink_jax.io.results.link_result import (
    LinkResult,
    acceptable_links,
    believed,
    owners_of,
    read_result,
    records_of,
)
from keplink_jax.io.results.mpc import NO_ASTEROID
from keplink_jax.io.results.mpc_choice import chosen_links
from keplink_jax.io.results.submission import Context, format_submission
from keplink_jax.io.results.unusual import centres_in
from keplink_jax.runtime.errors import InputError, Option
from keplink_jax.runtime.messages import some_names, warn


def _chosen(result: LinkResult, options: Namespace) -> np.ndarray | None:
    """Which linkages the user named; None if none."""
    names = result.linkages["linkage"].to_pylist()
    for name in set(options.linkages) - set(names):
        raise InputError(f"{options.result} has no linkage {name!r}")
    listed = read_linkage_list(options.list, result.members) if options.list else ()
    wanted = {*options.linkages, *listed}
    return np.array([name in wanted for name in names], bool) if wanted else None


def _submission(records: Records, rejected: np.ndarray, options: Namespace) -> str:
    if rejected.all():
        raise InputError(f"{options.result} has no linkage that is confirmed or likely")
    context = Context._make(vars(options)[name] for name in Context._fields)
    text = format_submission(records[~rejected], context)
    if rejected.any():
        warn(f"outliers left out: {rejected.sum():,}")
    return text


def _obs80(records: Records, names: np.ndarray, options: Namespace) -> str:
    if any(len(code) != 3 for code in records.station):
        raise InputError(
            f"{options.result}: 80 columns hold only three-character station codes; "
            "use --format psv"
        )
    if stated := np.isfinite([records.rms_ra, records.rms_dec, records.rms_time]).any(axis=0).sum():
        warn(f"80 columns cannot hold the errors of {stated:,} detections; --format psv can")
    return format_obs80(records, names)


def _without_moons(result: LinkResult, chosen: np.ndarray) -> np.ndarray:
    is_moon = chosen & (centres_in(result.linkages) != SUN)
    if is_moon.any() and (is_moon == chosen).all():
        raise InputError(f"these linkages are {NO_ASTEROID}, and are not submitted as asteroids")
    if is_moon.any():
        warn(f"linkages left out, since they are {NO_ASTEROID}: {is_moon.sum():,}")
    return np.asarray(chosen & ~is_moon)


def _detections(result: LinkResult, chosen: np.ndarray | None, options: Namespace) -> str:
    if chosen is None:
        confirmed = result.linkages["status"].to_numpy() == "confirmed"
        chosen = believed(result) if options.format == "submission" else confirmed
    if options.format == "submission":
        chosen = _without_moons(result, chosen)
    rows = chosen[owners_of(result)]
    records = records_of(result, str(options.result))[rows]
    if (records.frame == Frame.HELIOCENTRIC).any():
        raise InputError(
            f"{options.result}: made from attributables or observers given from the Sun, "
            "which MPC formats do not take"
        )
    if options.format == "submission":
        return _submission(records, result.residuals["rejected"].to_numpy()[rows] == 1, options)
    names = result.residuals["linkage"].to_numpy()[rows]  # other fitters group by name
    return (
        _obs80(records, names, options) if options.format == "obs80" else format_psv(records, names)
    )


def _links(result: LinkResult, chosen: np.ndarray | None, name: str) -> list[mpc_files.Link]:
    if chosen is None:
        return list(acceptable_links(result))
    links, refused, shortened = chosen_links(result, chosen, name)
    for rule in dict.fromkeys(refused.values()):
        failed = [linkage for linkage, own in refused.items() if own == rule]
        warn(f"left out, as the MPC would refuse: {some_names(failed, ' ')} ({rule})")
    if shortened:
        warn(f"links that go without the lone detections at one of their ends: {shortened:,}")
    return links


def _write_identifications(links: list[mpc_files.Link], options: Namespace) -> None:
    if not links:
        raise InputError(f"{options.result}: none of these linkages meets the MPC's rules")
    header = mpc_files.submitter_header(options.submitter, options.email)
    files = mpc_files.identification_files(links, header)
    if options.out is None:
        sys.stdout.writelines(own.decode() + "\n" for name, own in files if name != mpc_files.INDEX)
    else:
        with in_use(options.out):
            if (earlier := mpc_files.written_in(options.out)) and not options.overwrite:
                raise InputError(
                    f"{earlier[0]} exists already; pass {Option.OVERWRITE} to replace it"
                )
            write_together(options.out, files, stale=earlier)
        warn(f"links written to {options.out}: {len(links):,}; {mpc_files.INDEX} lists them")
    if not (options.submitter and options.email):
        warn(mpc_files.NO_HEADER)


def run(options: Namespace) -> None:
    if options.format != "identifications":
        check_output(options)
    result = read_result(options.result)
    chosen = _chosen(result, options)
    if options.format == "identifications":
        _write_identifications(_links(result, chosen, str(options.result)), options)
    elif options.out is None:
        sys.stdout.write(_detections(result, chosen, options))
    else:
        text = _detections(result, chosen, options)
        with replacing(options.out) as file:
            file.write(text.encode())
        warn(f"wrote {options.out}")
