"""The ADES file by which new detections go to the Minor Planet Center. Nothing is ever sent."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from keplink_jax.astrometry.brightness import visual_magnitudes
from keplink_jax.astrometry.records import Frame, Records
from keplink_jax.astrometry.stations import mpc_stations
from keplink_jax.io.observations.ades import PSV_VERSION, psv_lines
from keplink_jax.io.results import submission_values as values
from keplink_jax.runtime.errors import InputError
from keplink_jax.runtime.groups import factorize, group_numbers
from keplink_jax.runtime.messages import some_names

DETECTORS = ("CCD", "CMO")
_LONGEST_NAME, _LONGEST_DESIGN = 100, 25  # characters in the header
_APERTURES_M = (0.01, 40.0)  # beyond these, it was given in another unit
_NIGHT_DAYS = 0.5  # two positions from one station that are further apart are of different nights


class Context(NamedTuple):
    """What ADES requires of a submission beyond its detections, under the names of the flags."""

    submitter: str
    measurer: list[str]
    telescope: str  # its design
    aperture: float  # m
    detector: str
    catalog: str  # of the stars, for the rows that name none
    band: str  # for the magnitudes whose own the MPC does not take


class Submission(NamedTuple):
    text: str  # empty if there is nothing to send
    written: Bool[np.ndarray, "records"]
    remarks: list[str]  # on what was left out or changed


def _person(flag: str, written: str) -> str:
    if not (name := values.person_for(written)) or len(name) > _LONGEST_NAME:
        raise InputError(
            f'{flag} takes initials and a surname, as in "A. B. Person", not {written!r}'
        )
    return name


def _checked(context: Context, needs_catalog: bool) -> Context:
    """As the MPC spells it."""
    design, (least, most) = context.telescope.strip(), _APERTURES_M
    needed = {"submitter": context.submitter.strip(), "telescope": design}
    needed |= {"aperture": "given" * bool(context.aperture)}
    needed |= {"catalog": context.catalog} if needs_catalog else {}
    if missing := [f"--{flag}" for flag, given in needed.items() if not given]:
        why = ", since some detections name no star catalogue that it knows" * (
            "--catalog" in missing
        )
        raise InputError(f"a submission to the MPC needs {', '.join(missing)}{why}")
    if "|" in design or not design.isprintable() or len(design) > _LONGEST_DESIGN:
        raise InputError(
            f"--telescope takes a design such as Reflector, of up to {_LONGEST_DESIGN} characters "
            f"and without |, not {design!r}"
        )
    if not least <= context.aperture <= most:
        raise InputError(f"--aperture is in metres, and {context.aperture:g} is no telescope's")
    catalog, band = values.catalog_for(context.catalog), values.band_for(context.band, "")
    if context.catalog and catalog not in values.CURRENT_CATALOGS:
        taken = ", ".join(values.CURRENT_CATALOGS)
        raise InputError(f"--catalog takes one of {taken}, not {context.catalog!r}")
    if context.band and not band:
        taken = " ".join(sorted(values.BANDS))
        raise InputError(f"--band takes one of {taken}, not {context.band!r}")
    submitter = _person("--submitter", context.submitter)
    measurers = [_person("--measurer", own) for own in context.measurer] or [submitter]
    return context._replace(
        submitter=submitter, measurer=measurers, telescope=design, catalog=catalog, band=band
    )


def _each(translate: Callable[..., object], *columns: np.ndarray) -> np.ndarray:
    """Called once for each distinct row of the columns."""
    kinds = group_numbers(*(factorize(own).which for own in columns))
    _, first, which, _ = np.unique_all(kinds)
    return np.array([translate(*(own[k] for own in columns)) for k in first], object)[which]


def _is_lone(r: Records) -> Bool[np.ndarray, "n"]:
    """The only position of its night under its name, from its station."""
    group = group_numbers(factorize(r.name).which, factorize(r.station).which)
    order, is_lone = np.lexsort((r.mjd_utc, group)), np.zeros(len(r), bool)
    is_next = (np.diff(group[order]) == 0) & (np.diff(r.mjd_utc[order]) < _NIGHT_DAYS)
    is_lone[order] = ~(np.append(is_next, False) | np.append(False, is_next))
    return is_lone


def _left_out(r: Records, designations: np.ndarray) -> dict[str, Bool[np.ndarray, "n"]]:
    """By the reason. No row has two."""
    is_old = np.isin(_each(values.mode_for, r.mode), values.OLD_MODES)
    # Rival linkages may both hold a detection.
    seen = np.column_stack([factorize(r.station).which, r.mjd_utc, r.ra_deg, r.dec_deg])
    is_copy = ~is_old & ~np.isin(np.arange(len(r)), np.unique(seen, return_index=True, axis=0)[1])
    is_lone, rest = np.zeros(len(r), bool), ~is_old & ~is_copy
    if rest.any():
        is_lone[rest] = _is_lone(r[rest]) & (designations[rest] == "")
    return {
        "detections left out, since the MPC no longer takes their mode": is_old,
        "detections left out, since another linkage has them": is_copy,
        "detections left out, as the only one of a new object's night": is_lone,
    }


def _translated(r: Records, context: Context) -> tuple[Records, list[str]]:
    """With only such values as the MPC takes, and remarks on the others."""
    band, mode = _each(values.band_for, r.band, r.station), _each(values.mode_for, r.mode)
    catalog = _each(values.catalog_for, r.catalog)
    is_bright = np.isfinite(visual_magnitudes(r.magnitude, r.band))
    stations = mpc_stations()
    is_listed = _each(lambda code: code in stations, r.station).astype(bool)
    is_fixed = _each(
        lambda code: code in stations and np.isfinite(stations[code].longitude_deg), r.station
    )
    without_band = (
        f"magnitudes given the band {context.band}"
        if context.band
        else "magnitudes left out, since the MPC does not take their band (see --band)"
    )
    odd = {
        without_band: (is_bright & (band == ""), r.band),
        f"star catalogues that the MPC does not know, written as {context.catalog}": (
            (catalog == "") & ~np.isin(r.catalog, ("", "UNK")),
            r.catalog,
        ),
        "detections against a deprecated star catalogue, which the MPC may return": (
            ~np.isin(catalog, ("", *values.CURRENT_CATALOGS)),
            catalog,
        ),
        f"modes that the MPC does not know, written as {context.detector}": (
            (mode == "") & ~np.isin(r.mode, ("", "UNK")),
            r.mode,
        ),
        "detections from a station that the MPC may not know": (~is_listed, r.station),
    }
    remarks = [
        f"{what}: {rows.sum():,} ({some_names(sorted(map(repr, set(given[rows]))))})"
        for what, (rows, given) in odd.items()
        if rows.any()
    ]
    band = np.where(band == "", context.band, band)
    has_errors = (r.rms_ra > 0) & (r.rms_dec > 0)  # ADES takes both or neither
    errors = {
        name: np.where(has_errors, getattr(r, name), np.nan)
        for name in ("rms_ra", "rms_dec", "rms_correlation")
    }
    return replace(
        r,
        band=band,
        magnitude=np.where(is_bright & (band != ""), r.magnitude, np.nan),
        mode=np.where(mode == "", context.detector, mode),
        catalog=np.where(catalog == "", context.catalog, catalog),
        frame=np.where(is_fixed.astype(bool), Frame.STATION, r.frame),
        rounding=np.full(len(r), np.nan),  # only the MPC may state a precision
        **errors,
    ), remarks


def _names(r: Records, designations: np.ndarray) -> dict[str, np.ndarray]:
    """A tracklet that is new to a known object has both names, since its link names the trkSub."""
    is_temporary = _each(values.is_temporary_name, r.name).astype(bool) & (r.mpc_name == "")
    for name in r.name[~is_temporary & (designations == "")]:
        raise InputError(
            "the MPC takes tracklet names of up to 8 letters, digits, _ and -, that do not look "
            f"like a designation, not {name!r}; `keplink link --ungrouped` gives such names"
        )
    is_permanent = _each(values.is_permanent, designations).astype(bool)
    return {
        "permID": np.where(is_permanent, designations, ""),
        "provID": np.where(is_permanent, "", designations),
        "trkSub": np.where(is_temporary, r.name, ""),
    }


def _header(station: str, context: Context) -> list[str]:
    return [
        *("# observatory", f"! mpcCode {station}"),
        *("# submitter", f"! name {context.submitter}"),
        *("# measurers", *(f"! name {name}" for name in context.measurer)),
        *("# telescope", f"! design {context.telescope}", f"! aperture {context.aperture:.3f}"),
        f"! detector {context.detector}",
    ]


def submission_of(records: Records, designations: np.ndarray, context: Context) -> Submission:
    """A block for each station. `designations` has the known object of each record, or nothing."""
    left_out = _left_out(records, designations)
    written = ~np.any(list(left_out.values()), axis=0)
    remarks = [f"{why}: {rows.sum():,}" for why, rows in left_out.items() if rows.any()]
    records = records[written]
    needs_catalog = not all(map(values.catalog_for, set(records.catalog)))
    context = _checked(context, needs_catalog)
    if not len(records):
        return Submission("", written, remarks)
    names, (records, changes) = (
        _names(records, designations[written]),
        _translated(records, context),
    )
    lines, (codes, which) = [PSV_VERSION], factorize(records.station)
    for k, code in enumerate(codes):
        own = {name: column[which == k] for name, column in names.items()}
        filled = {name: column for name, column in own.items() if any(column)}
        lines += [*_header(code, context), *psv_lines(records[which == k], filled)]
    return Submission("\n".join(lines) + "\n", written, remarks + changes)
