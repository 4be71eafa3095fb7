"""Every command."""

import argparse
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import TypeAlias

from keplink_jax.cli import (
    add,
    approaches,
    benchmark,
    demo,
    ephemeris,
    export,
    link,
    options,
    plan,
    results,
    solve,
    survey,
)

_Run: TypeAlias = Callable[[argparse.Namespace], None]


class _Parser(argparse.ArgumentParser):
    """An abbreviated flag would stop working once a later release adds one that begins alike."""

    def __init__(self, **text: str) -> None:
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(formatter_class=layout, allow_abbrev=False, **text)  # type: ignore[arg-type]


_Commands: TypeAlias = "argparse._SubParsersAction[_Parser]"  # argparse has no public name for it


def _command(
    commands: _Commands, name: str, *, run: _Run, job: str, example: str
) -> argparse.ArgumentParser:
    epilog = f"example:\n  keplink {name} {example}".rstrip()
    parser = commands.add_parser(name, help=job, description=job, epilog=epilog)
    parser.set_defaults(run=run)
    return parser


def _add_search(commands: _Commands) -> None:
    parser = _command(
        commands,
        "link",
        run=link.run,
        job="find which detections are one object, and fit its orbit",
        example="observations.psv --out results",
    )
    options.add_input(parser)
    options.add_output(parser, "DIR")
    options.add_forming(parser)
    options.add_known(parser, required=False)
    options.add_search_options(parser)
    options.add_single_run_options(parser)

    parser = _command(
        commands,
        "add",
        run=add.run,
        job="put a night into an archive, and link it with all that is there",
        example="archive tonight.parquet --out morning",
    )
    parser.add_argument("archive", type=Path, metavar="ARCHIVE", help="a folder; made if need be")
    options.add_input(parser, required=False)
    parser.add_argument(
        "--withdraw",
        nargs="+",
        action="extend",
        default=[],
        metavar="FILE",
        help="observations to take out of the archive's linkages",
    )
    options.add_output(parser, "DIR")
    options.add_forming(parser)
    options.add_known(parser, required=False)
    options.add_search_options(parser)

    parser = _command(
        commands,
        "identify",
        run=solve.run_identify,
        job="which catalogued object each tracklet or detection is",
        example="observations.psv --known MPCORB.DAT.gz --out identified.csv",
    )
    options.add_input(parser)
    options.add_output(parser)
    options.add_known(parser, required=True)

    parser = _command(
        commands,
        "tracklets",
        run=solve.run_tracklets,
        job="group detections into tracklets, as link does first",
        example="detections.csv --out tracklets.csv",
    )
    options.add_input(parser)
    options.add_output(parser)
    options.add_forming(parser)
    parser.add_argument(
        "--effort",
        type=float,
        default=1.0,
        metavar="X",
        help="multiply the budget of pairs in a dense field; default: 1",
    )


def _add_solvers(commands: _Commands) -> None:
    for size, groups in ((2, "pairs"), (3, "triplets")):
        parser = _command(
            commands,
            f"link{size}",
            run=solve.run_solutions,
            job=f"solutions for {groups} of tracklets",
            example=f"observations.psv --{groups} {groups}.csv --out solutions.csv",
        )
        options.add_input(parser)
        options.add_output(parser)
        listed = f"with the columns tracklet_1 to tracklet_{size}; default: all {groups}"
        parser.add_argument(f"--{groups}", dest="listed", type=Path, metavar="CSV", help=listed)
        parser.add_argument(
            "--method", choices=("bracket", "eig"), default="bracket", help="the root solver"
        )
        parser.set_defaults(size=size)


def _add_fits(commands: _Commands) -> None:
    parser = _command(
        commands,
        "fit",
        run=solve.run_fit,
        job="one orbit per designation, with no first guess",
        example="observations.psv --epoch 60000 --out orbits.csv",
    )
    options.add_input(parser)
    options.add_output(parser)
    options.add_fit_options(parser)

    parser = _command(
        commands,
        "ephemeris",
        run=ephemeris.run,
        job="where each object is on the sky, and how sure that is",
        example="orbits.csv --station G96 --start 2026-03-14T04:00 --stop 2026-03-15 --step 1h",
    )
    options.add_ephemeris_options(parser)
    options.add_output(parser)

    parser = _command(
        commands,
        "approaches",
        run=approaches.run,
        job="close approaches to the planets and the Moon, and the chance of an impact",
        example="orbits.csv --start 2027-01-01 --stop 2037-01-01 --within 0.05",
    )
    options.add_approach_options(parser)
    options.add_output(parser)

    parser = _command(
        commands,
        "plan",
        run=plan.run,
        job="what one station should observe on one night, best first",
        example="archive --station 807 --night 2026-03-14 --limit 22 --field 20 --plot night.png",
    )
    options.add_plan_options(parser)
    options.add_output(parser)

    parser = _command(
        commands,
        "attributables",
        run=solve.run_attributables,
        job="one row per tracklet",
        example="observations.psv --out attributables.csv",
    )
    options.add_input(parser)
    options.add_output(parser)


def _add_uses_of_a_result(commands: _Commands) -> None:
    parser = _command(
        commands,
        "export",
        run=export.run,
        job="chosen linkages, for another fitter or for the MPC",
        example="results L000001 --format obs80",
    )
    options.add_result(parser)
    parser.add_argument(
        "linkages",
        nargs="*",
        metavar="LINKAGE",
        help="default: all that are confirmed; for the MPC, some candidates too",
    )
    options.add_list(parser.add_argument)
    parser.add_argument(
        "--format",
        choices=("psv", "obs80", "submission", "identifications", "result"),
        default="psv",
        help="ADES PSV (the default), 80-column, ADES with the header that the MPC needs, "
        "a folder of its identifications, or a result folder",
    )
    add_flag = parser.add_argument_group("from an archive").add_argument
    add_flag("--mark-sent", action="store_true", help="leave this out of later exports")
    add_flag("--with-sent", action="store_true", help="do not leave out what was marked")
    options.add_output(parser, "FILE")
    options.add_submission_options(parser)

    parser = _command(
        commands,
        "calibrate",
        run=results.run_calibrate,
        job="each station's clock offset and sigma",
        example="results --out stations.csv",
    )
    options.add_result(parser)
    options.add_output(parser)

    parser = _command(
        commands,
        "score",
        run=results.run_score,
        job="completeness and purity against a truth file",
        example="results survey/truth.csv",
    )
    options.add_result(parser)
    parser.add_argument(
        "truth",
        type=Path,
        metavar="TRUTH",
        help="with the columns tracklet or detection_id, object and night",
    )


def _add_trials(commands: _Commands) -> None:
    parser = _command(
        commands,
        "simulate",
        run=survey.run,
        job="a synthetic survey with its truth",
        example="--objects 200 --unrelated 500 --out survey",
    )
    options.add_output(parser, "DIR")
    options.add_survey_options(parser)

    parser = _command(
        commands,
        "benchmark",
        run=benchmark.run,
        job="speed on this machine, by kernel and for whole runs",
        example="--quick",
    )
    parser.add_argument(
        "files", nargs="*", type=Path, metavar="FILE", help="to link; default: a synthetic survey"
    )
    parser.add_argument(
        "--batch", type=int, default=8192, metavar="N", help="pairs per call; default: 8192"
    )
    parser.add_argument("--quick", action="store_true", help="only Link2 and the n-body fit")

    job = "the paper's examples, then a small blind search; needs no file"
    _command(commands, "demo", run=demo.run, job=job, example="")


def build_parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="keplink",
        description="Link asteroid tracklets across days or years, and fit their orbits.",
        epilog="examples:\n  keplink demo\n  keplink link observations.psv --out results",
    )
    top.add_argument("--version", action="version", version=f"keplink {version('keplink-jax')}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for add_some in (_add_search, _add_solvers, _add_fits, _add_uses_of_a_result, _add_trials):
        add_some(commands)
    return top
