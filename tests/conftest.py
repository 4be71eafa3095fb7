import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings
from nightly import DAYS, add, nights_of
from places import CLONE

import keplink_jax as kl
from keplink_jax.cli.main import main
from keplink_jax.runtime.cache import Cache
from keplink_jax.search.run import Run

pytest_plugins = ["browsing"]

# Kernels that the tests call directly are compiled by JAX itself, which has a cache of its own.
jax.config.update("jax_compilation_cache_dir", str(Cache.from_environment().folder))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.01)
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# `pytest -m quick` runs these files, but for their slow tests and those on real astrometry.
QUICK = {
    "kernels": ("algebra", "attributables", "dynamics", "lists", "numerics", "paper"),
    "reading": ("bad_input", "catalogues", "damaged_records", "grouping", "other_forms", "readers"),
    "search": (
        "forming",
        "identities",
        "raw_detections",
        "repeats",
        "sparse",
        "stages",
        "verdicts",
    ),
    "archive": ("growing", "sending"),
    "orbits": ("doubts",),
    "writing": ("exports", "mpc_files", "outputs", "submissions"),
    "runtime": ("manners",),
    "project": ("architecture", "stored"),
}


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("KEPLINK_DATA") or CLONE.parent / "shared" / "data")
    if not folder.is_dir():
        pytest.skip(f"no real astrometry at {folder}; set KEPLINK_DATA")
    return folder


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        fixtures, is_slow = getattr(item, "fixturenames", ()), item.get_closest_marker("slow")
        is_listed = item.path.stem.removeprefix("test_") in QUICK.get(item.path.parent.name, ())
        if "figure" in fixtures:
            item.add_marker("figures")
        if "data" in fixtures and is_slow:
            item.add_marker("large_sets")
        if is_listed and not is_slow and "data" not in fixtures:
            item.add_marker("quick")


def pytest_terminal_summary(terminalreporter, config):
    if config.option.markexpr == "figures":
        reports = terminalreporter.getreports("passed") + terminalreporter.getreports("failed")
        for name, text in sorted(pair for report in reports for pair in report.user_properties):
            terminalreporter.line(f"{name}: {text}")


@pytest.fixture
def figure(request):
    """figure(name, text) notes what a test measured, for `pytest -m figures` to print."""
    return lambda name, text: request.node.user_properties.append((name, text))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "input").write_bytes(content.encode() if isinstance(content, str) else content)
        return kl.read_observations(tmp_path / "input", **options)

    return read


@pytest.fixture
def keplink(capsys):
    """Runs the command, checks its exit code, and returns what it printed."""

    def run(*arguments, code=0):
        capsys.readouterr()
        returned = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert returned == code, printed.err
        return printed

    return run


@pytest.fixture
def interrupted(monkeypatch):
    """Within `interrupted(stage, when)`, Ctrl-C follows the first such block of that stage."""

    @contextmanager
    def after(stage, when=lambda progress: True):
        save = Run.save_progress

        def save_and_interrupt(run, progress, tracklets):
            save(run, progress, tracklets)
            if run.current_stage == stage and when(progress):
                raise KeyboardInterrupt

        with monkeypatch.context() as patch:
            patch.setattr(Run, "save_progress", save_and_interrupt)
            yield

    return after


@pytest.fixture(scope="session")
def survey():
    mix = ("main-belt", "main-belt", "near-earth", "trojan", "distant")
    return kl.simulate(
        40,
        populations=mix,
        stations=("F51", "G96"),
        cadence="seasons",
        tracklets=6,
        unrelated=100,
        seed=3,
    )


@pytest.fixture(scope="session")
def result(survey):
    return kl.link(kl.read_observations(survey.observations))


@pytest.fixture(scope="session")
def nights():
    return nights_of(false=3, h=[17.0, 17.5, 18.0, 18.5])


@pytest.fixture(scope="session")
def five_nights(nights, tmp_path_factory):
    folder = tmp_path_factory.mktemp("five") / "archive"
    add(folder, *(nights[day] for day in DAYS[:5]))
    return folder


@pytest.fixture
def archive(five_nights, tmp_path):
    """It has four linkages, and all the `nights` but the last."""
    return shutil.copytree(five_nights, tmp_path / "archive")
