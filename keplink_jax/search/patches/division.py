"""How a run divides the sky. A checkpoint keeps that, so a run resumes with the same patches."""

import hashlib
import json
import shutil
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.io.files import remove_drafts, replacing
from keplink_jax.runtime.errors import InputError
from keplink_jax.search.checkpoint import Checkpoint
from keplink_jax.search.patches.sky import Patch
from keplink_jax.search.patches.stock import Stock
from keplink_jax.search.resuming import describe_catalogue, own_stations, require_same
from keplink_jax.search.settings import Settings

VERSION = 1  # of the whole folder
_PLAN = "plan.json"


class Division(NamedTuple):
    stock: Stock
    patches: list[Patch]
    capacity: float  # of a patch, in load


def folder_of(checkpoint: Path) -> Path:
    """Where a search in patches keeps what one search keeps in that file."""
    return checkpoint.with_name(f"{checkpoint.stem}_patches")


def is_begun_in_patches(checkpoint: Path | None) -> bool:
    """A plan alone does not count: its input may yet have been refused."""
    return checkpoint is not None and any(folder_of(checkpoint).glob("patch_*"))


def remove_checkpoint(checkpoint: Path) -> None:
    if jax.process_index() == 0:
        checkpoint.unlink(missing_ok=True)
        remove_drafts(checkpoint)
        shutil.rmtree(folder_of(checkpoint), ignore_errors=True)


def describe_input(
    stock: Stock, catalogue: Catalogue | None, settings: Settings
) -> dict[str, object]:
    """What must be the same for a checkpoint to apply."""

    def digest(column: np.ndarray) -> str:
        return hashlib.sha256(np.ascontiguousarray(column).data).hexdigest()

    stations = stock.account.stations
    return {
        "observations": [digest(stock.id), stock.tracklets],
        "files": sorted(source.sha256 for source in stock.account.sources),
        "station file": own_stations(stations, among=stations),
        "catalogues": None if catalogue is None else digest(catalogue.state),
        **describe_catalogue(catalogue),
        **stock.contents,
        **asdict(settings),
    }


def save_division(division: Division, checkpoint: Path, run: dict[str, object]) -> None:
    """In place of any earlier checkpoint."""
    remove_checkpoint(checkpoint)
    if jax.process_index() == 0:
        planes = [np.column_stack(patch).tolist() for patch in division.patches]
        plan = {"version": VERSION, "run": run, "capacity": division.capacity, "patches": planes}
        with replacing(folder_of(checkpoint) / _PLAN) as file:
            file.write(json.dumps(plan).encode())


def saved_division(stock: Stock, checkpoint: Path, run: dict[str, object]) -> Division:
    saved = Checkpoint(folder := folder_of(checkpoint))
    with saved.reading():
        plan = json.loads((folder / _PLAN).read_bytes())
        if plan["version"] != VERSION:
            raise InputError(
                f"{folder}: checkpoint version {plan['version']} needs a newer keplink"
            )
        require_same(saved, plan["run"], run)
        planes = (np.reshape(own, (-1, 4)) for own in plan["patches"])
        return Division(stock, [Patch(own[:, :3], own[:, 3]) for own in planes], plan["capacity"])
