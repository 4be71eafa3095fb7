import os
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

import keplink_jax as kl
from keplink_jax.cli.main import main
from keplink_jax.runtime.cache import Cache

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


@pytest.fixture(scope="session")
def data():
    folder = Path(
        os.environ.get("KEPLINK_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data"
    )
    if not folder.is_dir():
        pytest.skip(f"no real astrometry at {folder}; set KEPLINK_DATA")
    return folder


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "figure" in getattr(item, "fixturenames", ()):
            item.add_marker("figures")
        if "data" in getattr(item, "fixturenames", ()) and item.get_closest_marker("slow"):
            item.add_marker("large_sets")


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
