"""`keplink export`."""

import sys
from argparse import Namespace
from collections import defaultdict
from dataclasses import replace
from itertools import compress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from keplink_jax.astrometry.centres import SUN
from keplink_jax.astrometry.records import Frame, Records
from keplink_jax.cli.common import check_output
from keplink_jax.data.identity import ids_of_rows
from keplink_jax.io.archive import sent
from keplink_jax.io.archive.database import Database, is_archive, reading, writing
from keplink_jax.io.archive.results import present_names, whole_archive
from keplink_jax.io.files import in_use, replacing, write_together
from keplink_jax.io.lists import read_linkage_list
from keplink_jax.io.observations.ades import format_psv
from keplink_jax.io.observations.obs80_writer import format_obs80
from keplink_jax.io.results import mpc_files
from keplink_jax.io.results.link_result import (
    LinkResult,
    believed,
    check_folder,
    owners_of,
    read_result,
    records_of,
    result_of_archive,
)
from keplink_jax.io.results.mpc import NO_ASTEROID, sole_designation
from keplink_jax.io.results.mpc_choice import chosen_links
from keplink_jax.io.results.submission import Context, submission_of
from keplink_jax.io.results.unusual import centres_in
from keplink_jax.runtime.errors import InputError, Option
from keplink_jax.runtime.groups import Ragged
from keplink_jax.runtime.messages import some_names, warn


def _chosen(result: LinkResult, options: Namespace) -> np.ndarray | None:
    """Which linkages the user named; None if none."""
    names = result.linkages["linkage"].to_pylist()
    named = present_names(options.linkages, result.changes)
    for name in set(named) - set(names):
        raise InputError(f"{options.result} has no linkage {name!r}")
    listed = read_linkage_list(options.list, result.members) if options.list else ()
    wanted = {*named, *listed}
    return np.array([name in wanted for name in names], bool) if wanted else None


def _ids(table: pa.Table) -> np.ndarray:
    return ids_of_rows(table).view(np.int64)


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


def _wanted(result: LinkResult, chosen: np.ndarray | None, options: Namespace) -> np.ndarray:
    """The linkages whose detections are written."""
    if options.format == "submission":
        return _without_moons(result, believed(result) if chosen is None else chosen)
    return result.linkages["status"].to_numpy() == "confirmed" if chosen is None else chosen


def _designations(result: LinkResult, records: Records) -> np.ndarray:
    """Of each detection: its own, or else its linkage's, if that is one known object."""
    if "designations" not in result.linkages.column_names:  # of an earlier release
        return records.mpc_name
    held = np.array(
        list(map(sole_designation, result.linkages["designations"].to_pylist())), object
    )
    return np.where(records.mpc_name == "", held[owners_of(result)], records.mpc_name)


def _text(result: LinkResult, options: Namespace) -> tuple[str, np.ndarray]:
    """Of its residuals, and which of them it holds."""
    records, every = records_of(result, str(options.result)), np.ones(len(result.residuals), bool)
    if (records.frame == Frame.HELIOCENTRIC).any():
        raise InputError(
            f"{options.result}: made from attributables or observers given from the Sun, "
            "which MPC formats do not take"
        )
    if options.format == "submission":
        context = Context._make(vars(options)[name] for name in Context._fields)
        text, written, remarks = submission_of(records, _designations(result, records), context)
        for remark in remarks:
            warn(remark)
        return text, written
    names = result.residuals["linkage"].to_numpy()  # other fitters group by name
    is_obs80 = options.format == "obs80"
    return _obs80(records, names, options) if is_obs80 else format_psv(records, names), every


def _links(result: LinkResult, chosen: np.ndarray | None, name: str) -> list[mpc_files.Link]:
    """Even the acceptable ones are checked, since an earlier release knew fewer rules."""
    wanted = result.linkages["mpc_acceptable"].to_numpy() == 1 if chosen is None else chosen
    links, refused, shortened = chosen_links(result, wanted, name)
    if chosen is None and result.known is not None:
        links += mpc_files.links_of_known(result.known)
    for rule in dict.fromkeys(refused.values()):
        failed = [linkage for linkage, own in refused.items() if own == rule]
        warn(f"left out, as the MPC would refuse: {some_names(failed, ' ')} ({rule})")
    if shortened:
        warn(f"links that go without the lone detections: {shortened:,}")
    return links


def _write_identifications(links: list[mpc_files.Link], options: Namespace) -> None:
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
        if links:
            warn(f"links written to {options.out}: {len(links):,}; {mpc_files.INDEX} lists them")
    if links and not (options.submitter and options.email):
        warn(mpc_files.NO_HEADER)


def _ids_of_links(result: LinkResult, links: list[mpc_files.Link]) -> Ragged:
    """Of the detections of each linkage, or the first ones of a catalogued object's tracklets."""
    ids: dict[tuple[str, str], list[int]] = defaultdict(list)
    owners = result.residuals["linkage"].to_pylist()
    for name, own in zip(owners, _ids(result.residuals).tolist(), strict=True):
        ids[name, ""].append(own)
    if result.known is not None:
        known = result.known.filter(result.known["mpc_acceptable"].to_numpy() == 1)
        for name, own in zip(known["object"].to_pylist(), _ids(known).tolist(), strict=True):
            ids["", name].append(own)
    return Ragged.of([ids[own.linkage, "" if own.linkage else own.designations] for own in links])


def _export_links(result: LinkResult, archive: Database | None, options: Namespace) -> None:
    leaves_out = archive is not None and not options.with_sent
    if archive and leaves_out and result.known is not None:
        ids = _ids(result.known)
        is_sent = sent.has_links(archive, Ragged(ids, np.ones_like(ids)))
        result = replace(result, _known=result.known.filter(~is_sent))
    links = _links(result, _chosen(result, options), str(options.result))
    if archive is None:
        if not links:
            raise InputError(f"{options.result}: none of these linkages meets the MPC's rules")
        _write_identifications(links, options)
        return
    held = _ids_of_links(result, links)
    is_new = ~(sent.has_links(archive, held) & leaves_out)
    _write_identifications(list(compress(links, is_new)), options)
    _tell_of_sent("links", (~is_new).sum(), is_new.sum(), options)
    if options.mark_sent:
        sent.mark_links(archive, held[is_new])


def _export_detections(result: LinkResult, archive: Database | None, options: Namespace) -> None:
    rows = np.flatnonzero(_wanted(result, _chosen(result, options), options)[owners_of(result)])
    if options.format == "submission":
        if (rejected := result.residuals["rejected"].to_numpy()[rows] == 1).any():
            warn(f"outliers left out: {rejected.sum():,}")
        if not len(rows := rows[~rejected]) and archive is None:
            raise InputError(f"{options.result} has no linkage that is confirmed or likely")
    residuals = result.residuals.take(rows)
    if archive is not None:
        is_new = ~sent.has_detections(archive, _ids(residuals)) | options.with_sent
        residuals = residuals.filter(is_new)
    text = ""  # a script can tell an empty file from one to send
    if archive is None or len(residuals):
        text, written = _text(replace(result, residuals=residuals), options)
        residuals = residuals.filter(written)
    if archive is not None:
        _tell_of_sent("detections", (~is_new).sum(), len(residuals), options)
    elif not text:
        raise InputError(f"{options.result} has no detection that the MPC would take")
    if options.out is None:
        sys.stdout.write(text)
    else:
        with replacing(options.out) as file:
            file.write(text.encode())
        warn(f"wrote {options.out}")
    if archive and options.mark_sent:
        sent.mark_detections(archive, _ids(residuals), residuals["trkSub"].to_numpy())


def _tell_of_sent(kind: str, earlier: int, new: int, options: Namespace) -> None:
    if earlier:
        warn(f"{kind} left out, since they were sent: {earlier:,} (see --with-sent)")
    if not new:
        warn(f"there are no {kind} to send")
    elif options.mark_sent:
        warn(f"{kind} to be marked as sent: {new:,}")


def _export_result(result: LinkResult, options: Namespace) -> None:
    if (chosen := _chosen(result, options)) is not None:
        names = result.linkages["linkage"].filter(chosen).combine_chunks()
        tables = {name: getattr(result, name) for name in ("linkages", "members", "residuals")}
        tables = {name: own.filter(pc.is_in(own["linkage"], names)) for name, own in tables.items()}
        result = replace(result, **tables)
    header = {"submitter": options.submitter, "email": options.email}
    result.write(options.out, overwrite=options.overwrite, **header)
    warn(f"wrote {options.out}")


def _check(options: Namespace) -> None:
    if options.mark_sent and not is_archive(options.result):
        raise InputError(
            f"--mark-sent needs an archive of `keplink add`, and {options.result} is none"
        )
    if options.format == "result":
        if options.out is None or options.mark_sent:
            raise InputError("--format result needs a folder as --out, and takes no --mark-sent")
        check_folder(options.out, options.overwrite)
    elif options.format != "identifications":
        check_output(options)


def run(options: Namespace) -> None:
    _check(options)
    if options.format == "result":
        _export_result(read_result(options.result), options)
        return
    export = _export_links if options.format == "identifications" else _export_detections
    if not is_archive(options.result):
        export(read_result(options.result), None, options)
        return
    opened = (
        writing(options.result, "keplink export") if options.mark_sent else reading(options.result)
    )
    with opened as archive:
        export(result_of_archive(whole_archive(archive)), archive, options)
        if options.mark_sent:
            sys.stdout.flush()  # what has not reached the user must not count as sent
            archive.commit()
