import shutil

import pytest
from nightly import DAYS, add, nights_of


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
    """It has four linkages, and all the nights but the last."""
    return shutil.copytree(five_nights, tmp_path / "archive")
