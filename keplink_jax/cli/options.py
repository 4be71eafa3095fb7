"""The commands' options, in groups."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path

from keplink_jax.api.approaching import DEFAULT_WITHIN_AU
from keplink_jax.api.fitting import FORCES
from keplink_jax.io.observations.options import DATE_ORDERS, TIME_SCALES
from keplink_jax.io.results.submission import DETECTORS
from keplink_jax.orbits.planning.sky import Telescope
from keplink_jax.search.form.thresholds import DEFAULT_MAX_RATE_DEG_DAY
from keplink_jax.simulation.populations import POPULATIONS
from keplink_jax.simulation.schedule import CADENCES


def _assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals and value):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name, value


def _station_value(text: str) -> tuple[str, float]:
    station, _, value = text.rpartition("=")
    try:
        if math.isfinite(number := float(value)):
            return station.upper(), number
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{value!r} is not a number")


def add_input(parser: argparse.ArgumentParser, *, required: bool = True) -> None:
    parser.add_argument(
        "files",
        nargs="+" if required else "*",
        metavar="FILE",
        help="80-column, ADES, JSON, .rwo, CSV, Parquet or Avro; - is standard input",
    )
    _add_reading(parser, station_help="for a table without a station column")


def _add_reading(parser: argparse.ArgumentParser, station_help: str) -> None:
    add = parser.add_argument_group("reading").add_argument
    add(
        "--column",
        type=_assignment,
        action="append",
        default=[],
        metavar="NAME=HEADER",
        help="such as ra_deg=AstRA",
    )
    add(
        "--time-scale",
        type=str.lower,
        choices=TIME_SCALES,
        help="of a time column that does not say",
    )
    add("--date-order", choices=DATE_ORDERS, help="of dates such as 01/02/2024")
    add("--encoding", metavar="NAME", help="of a file that is not UTF-8, such as cp1252")
    add("--station", metavar="CODE", help=station_help)
    add(
        "--stations",
        action="append",
        metavar="FILE",
        help="further places, sigmas or clock offsets",
    )
    add(
        "--skip-bad",
        action="store_true",
        help="go on without unusable lines, and list them beside the results",
    )


def add_list(add: Callable[..., object]) -> None:
    add("--list", type=Path, metavar="FILE", help="the linkages that the report saved, or any list")


def _add_sources(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        metavar="SOURCE",
        help="an archive, what fit or link wrote, a catalogue, or observations by designation",
    )


def add_plan_options(parser: argparse.ArgumentParser) -> None:
    _add_sources(parser)
    add = parser.add_argument
    add("--night", required=True, metavar="DATE", help="of its evening there, as 2026-03-14")
    add("--plot", type=Path, metavar="FILE", help="draw the night, as PNG, PDF or SVG")
    add, usual = parser.add_argument_group("the telescope").add_argument, Telescope()
    add(
        "--limit",
        type=float,
        default=usual.limit_mag,
        metavar="MAG",
        help="in V, at the zenith on a dark night; default: none",
    )
    add(
        "--field",
        type=float,
        default=usual.field_arcmin,
        metavar="ARCMIN",
        help=f"its width; default: {usual.field_arcmin:g}",
    )
    add(
        "--min-altitude",
        type=float,
        default=usual.min_altitude_deg,
        metavar="DEG",
        help=f"default: {usual.min_altitude_deg:g}",
    )
    _add_reading(parser, station_help="the observer's; required")


def add_fit_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--epoch", type=float, metavar="MJD", help="in TT; default: each object's middle detection")
    add(
        "--forces",
        choices=FORCES,
        default=FORCES[0],
        help="to fit besides gravity: Yarkovsky's A2, that and radiation pressure, or a comet's; "
        "default: those that the data show",
    )
    add("--residuals", type=Path, metavar="CSV", help="write a row for every observation")
    add(
        "--plot",
        type=Path,
        metavar="FILE",
        help="draw up to 12 objects' residuals, as PNG, PDF or SVG",
    )


def _add_objects(add: Callable[..., object]) -> None:
    add("--object", nargs="+", action="extend", default=[], metavar="NAME", help="default: all")
    add_list(add)


def add_approach_options(parser: argparse.ArgumentParser) -> None:
    _add_sources(parser)
    add = parser.add_argument
    add("--start", required=True, metavar="DATE", help="in UTC, as 2029-04-13 or an MJD")
    add("--stop", required=True, metavar="DATE", help="likewise")
    add(
        "--within",
        type=float,
        default=DEFAULT_WITHIN_AU,
        metavar="AU",
        help=f"of a body's centre; default: {DEFAULT_WITHIN_AU:g}",
    )
    _add_objects(add)
    _add_reading(parser, station_help="for a table without a station column")


def add_ephemeris_options(parser: argparse.ArgumentParser) -> None:
    _add_sources(parser)
    add = parser.add_argument
    add(
        "--at", type=Path, metavar="CSV", help="a list with the columns object, mjd_utc and station"
    )
    add("--plot", type=Path, metavar="FILE", help="draw up to 12 rows' regions, as PNG, PDF or SVG")
    add = parser.add_argument_group("without --at").add_argument
    add("--start", metavar="DATE", help="in UTC, as 2026-03-14T21:30 or an MJD; default: now")
    add("--stop", metavar="DATE", help="default: the start")
    add("--step", metavar="TIME", help="such as 30m, 2h or 5d; default: 1d")
    _add_objects(add)
    _add_reading(
        parser,
        station_help="the observer's, and that of a table without one; default: the geocentre",
    )


def add_known(parser: argparse.ArgumentParser, *, required: bool) -> None:
    parser.add_argument(
        "--known",
        nargs="+",
        action="extend",
        required=required,
        metavar="CATALOGUE",
        help="MPCORB, the MPC's comets, JPL's JSON or CSV, or what fit or link wrote",
    )


def add_forming(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("forming tracklets").add_argument
    add("--ungrouped", action="store_true", help="form them although the detections have names")
    add(
        "--max-rate",
        type=float,
        default=DEFAULT_MAX_RATE_DEG_DAY,
        metavar="DEG_PER_DAY",
        help=f"the fastest motion to look for; default: {DEFAULT_MAX_RATE_DEG_DAY:g}",
    )


def add_result(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "result", type=Path, metavar="DIR", help="what `keplink link` wrote, or an archive"
    )


def add_output(parser: argparse.ArgumentParser, kind: str = "CSV") -> None:
    what = {
        "DIR": "folder to write",
        "FILE": "file to write",
        "CSV": "file to write (Parquet if named .parquet)",
    }
    parser.add_argument("--out", type=Path, metavar=kind, help=f"{what[kind]}; default: print")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result")


def add_search_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--parquet", action="store_true", help="write the tables as Parquet too")
    add(
        "--submitter",
        default="",
        metavar="NAME",
        help="for the header of the MPC's identifications file",
    )
    add("--email", default="", metavar="ADDRESS", help="likewise; nothing is ever sent")
    add = parser.add_argument_group("search").add_argument
    add(
        "--effort",
        type=float,
        default=1.0,
        metavar="X",
        help="multiply the budget of pairs, in a night and over long gaps; default: 1",
    )
    add(
        "--memory",
        type=float,
        metavar="GB",
        help="the most that the run may hold; default: half of what the machine allows",
    )
    add("--exhaustive", action="store_true", help="solve every pair, however many there are")
    add(
        "--max-gap",
        type=float,
        default=math.inf,
        metavar="DAYS",
        help="solve only pairs at most this far apart",
    )
    add(
        "--min-distance",
        type=float,
        default=0.0,
        metavar="AU",
        help="follow only objects beyond this distance",
    )
    add("--max-distance", type=float, default=math.inf, metavar="AU", help="and within this one")
    add(
        "--float32",
        action="store_true",
        help="screen pairs in single precision, for devices slow at float64",
    )


def add_single_run_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--so-far",
        type=Path,
        metavar="DIR",
        help="write here what the run in --out has found, and leave it running",
    )
    add(
        "--orbits",
        type=Path,
        metavar="FILE",
        help="an earlier run's linkages.csv or folder, to extend first",
    )
    add = parser.add_argument_group("several hosts").add_argument
    add(
        "--distributed",
        action="store_true",
        help="join the other processes of a Slurm, Open MPI or TPU job",
    )
    add(
        "--coordinator", metavar="HOST:PORT", help="without such a system: the address of process 0"
    )
    add("--processes", type=int, metavar="N", help="how many there are")
    add("--process-id", type=int, metavar="K", help="which this is, from 0")


def add_submission_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the header of a submission").add_argument
    add("--submitter", default="", metavar="NAME", help='such as "A. Person"')
    add("--email", default="", metavar="ADDRESS", help="for identifications; nothing is ever sent")
    add("--measurer", action="append", default=[], metavar="NAME", help="default: the submitter")
    add("--telescope", default="", metavar="DESIGN", help="such as Reflector")
    add("--aperture", type=float, default=0.0, metavar="METRES", help="of the telescope")
    add("--detector", choices=DETECTORS, default="CCD", help="default: CCD")
    add("--catalog", default="", metavar="NAME", help="of the stars, if not given, such as Gaia3")
    add("--band", default="", metavar="NAME", help="if not one that the MPC takes, such as G")


def add_survey_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--objects", type=int, default=100, metavar="N", help="default: 100")
    add(
        "--population",
        nargs="+",
        choices=POPULATIONS,
        default=["main-belt"],
        help="default: main-belt",
    )
    add(
        "--station", nargs="+", type=str.upper, default=["F51"], metavar="CODE", help="default: F51"
    )
    add(
        "--cadence",
        choices=CADENCES,
        default="years",
        help="one night a season (the default), three, or all in 15 days",
    )
    add("--tracklets", type=int, default=5, metavar="N", help="for each object; default: 5")
    add("--years", type=float, default=8.0, help="the survey's length; default: 8")
    add(
        "--noise",
        nargs="+",
        type=_station_value,
        default=[],
        metavar="[CODE=]ARCSEC",
        help="default: 0.1",
    )
    add(
        "--clock-offset",
        nargs="+",
        type=_station_value,
        default=[],
        metavar="CODE=SECONDS",
        help="added to its times",
    )
    add("--unrelated", type=int, default=0, metavar="N", help="tracklets of objects seen only once")
    add("--ungrouped", action="store_true", help="write raw detections, with false ones among them")
    add("--false-share", type=float, metavar="X", help="of those; default: 0.5")
    add("--two-body", action="store_true", help="leave out the planets")
    add("--seed", type=int, default=0, metavar="N", help="default: 0")
