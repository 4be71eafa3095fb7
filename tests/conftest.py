import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import keplink_jax as kl
from keplink_jax.cli.main import main
from keplink_jax.search.cache import enable_cache

enable_cache()
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("KEPLINK_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data")
    if not folder.is_dir():
        pytest.skip(f"no real astrometry at {folder}; set KEPLINK_DATA")
    return folder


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
        40, populations=mix, stations=("F51", "G96"), cadence="seasons", tracklets=6, unrelated=100, seed=3
    )


@pytest.fixture(scope="session")
def result(survey):
    return kl.link(kl.read_observations(survey.observations))
