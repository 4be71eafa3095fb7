"""The public surface as plain data: names, arguments, flags and columns.

To store a release's surface, run this in its checkout:

    python tests/surface.py > tests/stored/surface/COMMIT.json
"""

import contextlib
import dataclasses
import inspect
import io
import json
import tempfile
from pathlib import Path

import jax
import numpy as np

import keplink_jax as kl
from keplink_jax.cli.main import main
from keplink_jax.cli.parser import build_parser


def parameters(function):
    return [
        {
            "name": name,
            "keyword_only": given.kind == given.KEYWORD_ONLY,
            "default": None if given.default is given.empty else repr(given.default),
        }
        for name, given in inspect.signature(function).parameters.items()
        if name != "self"
    ]


def fields(record):
    """In order, since a program may unpack them."""
    names = getattr(record, "_fields", None) or [field.name for field in dataclasses.fields(record)]
    return [name for name in names if not name.startswith("_")]


def returned_records():
    """The classes that public functions return, whether or not the package exports them."""
    atts = kl.paper.MOSSOTTI.attributables()
    solutions = jax.eval_shape(kl.link2, *atts)
    seen = kl.Detections(*np.ones((3, 4)), np.ones((4, 3)), 1.0)
    survey = kl.simulate(1)
    table = {"tracklet": ["a", "a"], "mjd_utc": [6e4, 6e4], "ra": [1, 1], "dec": [1, 100]}
    examples = {
        "link2()": solutions,
        "compatibility()": jax.eval_shape(kl.compatibility, atts, solutions),
        "refine()": jax.eval_shape(kl.refine, atts, solutions),
        "fit_orbit()": jax.eval_shape(kl.fit_orbit, kl.Orbit(np.ones(6), 0.0), seen),
        "fit_parameters()": jax.eval_shape(lambda: kl.fit_parameters(lambda x: x, 1.0)),
        "planets()": kl.planets(60_000, 60_001),
        "simulate()": survey,
        "score()": kl.score(kl.link(kl.read_observations(survey.observations)), survey.truth),
        "skipped[]": kl.read_observations(table, station="F51", skip_bad=True).skipped[0],
        "paper.MOSSOTTI": kl.paper.MOSSOTTI,
        "paper.LAPLACE": kl.paper.LAPLACE,
    }
    return {name: type(example) for name, example in examples.items()}


def python_surface():
    exported = {name: getattr(kl, name) for name in kl.__all__}
    functions, records, properties = {}, {}, []
    for name, item in (exported | returned_records()).items():
        if not inspect.isclass(item):
            functions |= {name: parameters(item)} if callable(item) else {}
        elif dataclasses.is_dataclass(item) or issubclass(item, tuple):
            records[name] = fields(item)
            if item in (kl.Attributable, kl.Detections, kl.Orbit):  # users make these
                functions[name] = parameters(item)
            for member, value in vars(item).items():
                if inspect.isfunction(value) and not member.startswith("_"):
                    functions[f"{name}.{member}"] = parameters(value)
                elif isinstance(value, property) and not member.startswith("_"):
                    properties.append(f"{name}.{member}")
    return {
        "names": sorted([*exported, *properties]),
        "functions": functions,
        "records": records,
        "statuses": {status.name: status.value for status in kl.Status},
    }


def command_surface():
    (commands,) = (action for action in build_parser()._actions if action.dest == "command")
    return {
        f"{command} {name}": {
            "values": action.nargs,
            "default": repr(action.default),
            "required": action.required,
            "choices": sorted(action.choices or ()),
        }
        for command, parser in commands.choices.items()
        for action in parser._actions
        for name in action.option_strings or [action.metavar]
    }


def key_paths(value, prefix=""):
    if isinstance(value, list):
        return key_paths(value[0], prefix) if value else []
    items = value.items() if isinstance(value, dict) else ()
    return [
        path for key, own in items for path in (prefix + key, *key_paths(own, f"{prefix}{key}."))
    ]


def output_surface(folder):
    """Runs every command that writes, and lists the columns and keys of what it wrote."""

    def run(command, *arguments):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            assert main([command, *map(str, arguments)]) == 0
        return printed.getvalue()

    survey, result = folder / "survey", folder / "link"
    run("simulate", "--objects", 2, "--cadence", "seasons", "--tracklets", 6, "--out", survey)
    observations = survey / "observations.csv"
    with observations.open("a") as file:
        file.write("a bad line\n")
    run("link", observations, "--skip-bad", "--out", result)
    for command in ("attributables", "link2", "link3", "fit"):
        run(command, observations, "--skip-bad", "--out", folder / f"{command}.csv")
    run("calibrate", result, "--out", folder / "calibrate.csv")

    def name(path):
        return path.relative_to(folder).as_posix()

    columns = {name(path): path.read_text().split()[0].split(",") for path in folder.rglob("*.csv")}
    columns["export"] = run("export", result).splitlines()[1].split("|")
    keys = {name(path): key_paths(json.loads(path.read_text())) for path in folder.rglob("*.json")}
    keys["score"] = key_paths(json.loads(run("score", result, survey / "truth.csv")))
    files = sorted(name(path) for path in folder.rglob("*.*"))
    return {"files": files, "columns": dict(sorted(columns.items())), "keys": keys}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        outputs = output_surface(Path(scratch))
    sections = {**python_surface(), "options": command_surface(), **outputs}
    print(json.dumps(sections, indent=1))
