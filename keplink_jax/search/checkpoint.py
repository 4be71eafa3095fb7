"""Saving a search so that it can resume. The file is a NumPy archive with a JSON header, and holds no pickles."""

import hashlib
import json
import time
import zipfile
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from keplink_jax.astrometry.stations import mpc_stations
from keplink_jax.errors import InputError
from keplink_jax.files import replacing
from keplink_jax.search.catalog import Catalog
from keplink_jax.search.linkage import Linkage
from keplink_jax.search.monitor import Monitor
from keplink_jax.search.pairs import Edges
from keplink_jax.search.seeds import Seeds
from keplink_jax.search.settings import Settings
from keplink_jax.search.sweep import Progress

VERSION = 1
_LEAST_INTERVAL_S, _MOST_OVERHEAD = 2.0, 0.03
_RAGGED = ("members", "rejected", "support", "cuts")
_FIXED = ("anchor", "state", "factor", "odds")


def describe_run(catalog: Catalog, settings: Settings, earlier: list[Any]) -> dict[str, Any]:
    """What must be the same for a checkpoint to apply. Names and the order of rows need not be."""
    obs = catalog.stated
    r = obs._records[obs._rows_of(catalog.source)]
    numbers = np.nan_to_num(
        np.column_stack([r.mjd_utc, r.ra_deg, r.dec_deg, r.rms_ra, r.rms_dec, r.rms_correlation, r.offset])
    )
    digest = hashlib.sha256(numbers.tobytes() + catalog.size.tobytes() + "|".join(r.station).encode())
    own = {code: repr(tuple(map(float, obs._stations[code]))) for code in sorted(set(r.station) & set(obs._stations))}
    stations = {code: site for code, site in own.items() if obs._stations[code] is not mpc_stations().get(code)}
    orbits = hashlib.sha256(repr([list(members) for members, _, _ in earlier]).encode()).hexdigest()
    return {"observations": digest.hexdigest(), "station file": stations, "earlier orbits": orbits, **asdict(settings)}


class Checkpoint:
    def __init__(self, path: Path | None, run: dict[str, Any], monitor: Monitor) -> None:
        self.path, self.run, self.monitor = path, run, monitor
        self._due = 0.0
        self._unsaved: tuple[Progress, dict[str, int]] | None = None

    def load(self) -> Progress | None:
        if self.path is None or not self.path.exists():
            return None
        remedy = "delete it, or pass --overwrite, to start again"
        try:
            with open(self.path, "rb") as file, np.load(file) as archive:
                stored = dict(archive)
            header = json.loads(str(stored["header"]))
            if header["version"] != VERSION:
                raise InputError(f"{self.path}: checkpoint version {header['version']} needs a newer keplink")
            if changed := [name for name, value in header["run"].items() if self.run.get(name) != value]:
                raise InputError(f"{self.path}: the checkpoint is of a run with other {', '.join(changed)}; {remedy}")
            progress = _unpack(header, stored)
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{self.path}: the checkpoint is damaged ({error}); {remedy}") from None
        self.monitor.counts.update(header["counts"])
        return progress

    def offer(self, progress: Progress) -> None:
        """Between blocks, when the search is in a state that it can resume from."""
        self._unsaved = replace(progress, linkages=list(progress.linkages)), dict(self.monitor.counts)
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        if self.path is None or self._unsaved is None or jax.process_index() > 0:
            return
        (progress, counts), self._unsaved, start = self._unsaved, None, time.monotonic()
        header = {"version": VERSION, "run": self.run, "counts": counts, "sweep": progress.sweep, "done": progress.done}
        with replacing(self.path) as file:
            np.savez(file, header=json.dumps(header), **_pack(progress))
        self._due = time.monotonic() + max(_LEAST_INTERVAL_S, (time.monotonic() - start) / _MOST_OVERHEAD)


def _pack(progress: Progress) -> dict[str, Any]:
    arrays = {
        f"{part}.{name}": x for part in ("waiting", "triplets") for name, x in getattr(progress, part).columns().items()
    }
    for name in _FIXED:
        arrays[f"linkages.{name}"] = np.array([getattr(linkage, name) for linkage in progress.linkages])
    for name in _RAGGED:
        parts = [getattr(linkage, name) for linkage in progress.linkages]
        arrays[f"linkages.{name}"] = np.concatenate(parts) if parts else np.zeros(0)
        arrays[f"linkages.{name}.ends"] = np.cumsum([len(part) for part in parts], dtype=np.int64)
    return arrays


def _unpack(header: dict[str, Any], stored: dict[str, np.ndarray]) -> Progress:
    def columns(part: str) -> dict[str, np.ndarray]:
        return {name.removeprefix(f"{part}."): x for name, x in stored.items() if name.startswith(f"{part}.")}

    own = columns("linkages")
    fields: dict[str, Any] = {name: own[name] for name in _FIXED}
    fields |= {name: np.split(own[name], own[f"{name}.ends"])[:-1] for name in _RAGGED}
    fields["members"] = [tuple(members.tolist()) for members in fields["members"]]
    linkages = [Linkage(**dict(zip(fields, values, strict=True))) for values in zip(*fields.values(), strict=True)]
    return Progress(
        header["sweep"], header["done"], Edges(**columns("waiting")), Seeds(**columns("triplets")), linkages
    )
