"""Saving a search so that it can resume: a NumPy archive with a JSON header, and no pickles."""

import hashlib
import json
import time
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from keplink_jax.astrometry.observations import details_of
from keplink_jax.astrometry.stations import mpc_stations
from keplink_jax.astrometry.weights import StationErrors
from keplink_jax.errors import InputError, Option, on_command_line
from keplink_jax.io.files import replacing
from keplink_jax.search.linkage import Proposal
from keplink_jax.search.monitor import Monitor
from keplink_jax.search.progress import Progress, packed, unpacked
from keplink_jax.search.settings import Settings
from keplink_jax.tracking.table import TrackletTable

VERSION = 3  # version 1 has no arcs for the index, and before 3 the errors were the defaults
# Saves are this many seconds apart at least, and take at most this share of the run.
_LEAST_INTERVAL_S, _MOST_OVERHEAD = 2.0, 0.03
_DAMAGE = (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile)


class Assumed(NamedTuple):
    """The errors that a search takes in place of some stations' defaults."""

    errors: Mapping[str, StationErrors]
    from_linkages: bool  # rather than from the scatter within tracklets


class _Snapshot(NamedTuple):
    progress: Progress
    counts: dict[str, int]


def describe_run(
    tracklets: TrackletTable, settings: Settings, earlier: Sequence[Proposal]
) -> dict[str, object]:
    """What must be the same for a checkpoint to apply. Names and the order of rows need not be."""
    details = details_of(tracklets.stated)
    r = details.records[details.rows_of(tracklets.source)]
    columns = [r.mjd_utc, r.ra_deg, r.dec_deg, r.rms_ra, r.rms_dec, r.rms_correlation, r.offset]
    numbers = np.nan_to_num(np.column_stack(columns)).tobytes()
    observations = numbers + tracklets.size.tobytes() + "|".join(r.station).encode()
    own_stations = {
        code: repr(tuple(map(float, details.stations[code])))
        for code in sorted(set(r.station) & set(details.stations))
        if details.stations[code] is not mpc_stations().get(code)
    }
    orbits = repr([list(proposal.members) for proposal in earlier]).encode()
    return {
        "observations": hashlib.sha256(observations).hexdigest(),
        "station file": own_stations,
        "earlier orbits": hashlib.sha256(orbits).hexdigest(),
        **asdict(settings),
    }


def _remedy() -> str:
    return "delete it" + f", or pass {Option.OVERWRITE}," * on_command_line() + " to start again"


@contextmanager
def _opened(path: Path) -> Iterator[tuple[dict, Mapping[str, np.ndarray]]]:
    """Its header and its arrays. Whatever is wrong with them becomes an `InputError`."""
    try:
        with open(path, "rb") as file, np.load(file) as archive:
            header = json.loads(str(archive["header"]))
            if (version := header["version"]) not in range(1, VERSION + 1):
                raise InputError(f"{path}: checkpoint version {version} needs a newer keplink")
            yield header, archive
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{path}: the checkpoint is damaged ({error}); {_remedy()}") from None


def assumed_in(path: Path | None) -> Assumed | None:
    """None if there is no checkpoint."""
    if path is None or not path.exists():
        return None
    with _opened(path) as (header, _):
        stored = header.get("assumed", {"errors": {}, "from_linkages": False})
        errors = {code: StationErrors(*own) for code, own in dict(stored["errors"]).items()}
        return Assumed(errors, stored["from_linkages"])


class Checkpoint:
    """Without a path it saves nothing."""

    def __init__(
        self, path: Path | None, run: dict[str, object], assumed: Assumed, monitor: Monitor
    ) -> None:
        self.path, self.run, self.assumed, self.monitor = path, run, assumed, monitor
        self._due = 0.0
        self._unsaved: _Snapshot | None = None

    def load(self, *, indexed: bool) -> Progress | None:
        """`indexed` says whether this run chooses its pairs by the index."""
        if self.path is None or not self.path.exists():
            return None
        with _opened(self.path) as (header, arrays):
            if changed := [
                name for name, was in header["run"].items() if self.run.get(name) != was
            ]:
                raise InputError(
                    f"{self.path}: the checkpoint is of a run with other {', '.join(changed)}; "
                    + _remedy()
                )
            progress = replace(unpacked(dict(arrays)), sweep=header["sweep"], done=header["done"])
        self.monitor.counts.update(header["counts"])
        if header["version"] == 1 and indexed:
            # Its turns were of another queue. What they found stays, and the sweeps begin again.
            return Progress(triplets=progress.triplets, linkages=progress.linkages)
        return progress

    def offer(self, progress: Progress) -> None:
        """Between blocks, when the search is in a state that it can resume from."""
        frozen = replace(progress, linkages=list(progress.linkages))
        self._unsaved = _Snapshot(frozen, dict(self.monitor.counts))
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        if self.path is None or self._unsaved is None or jax.process_index() > 0:
            return
        (progress, counts), self._unsaved, start = self._unsaved, None, time.monotonic()
        header = {
            "version": VERSION,
            "run": self.run,
            "assumed": self.assumed._asdict(),
            "counts": counts,
            "sweep": progress.sweep,
            "done": progress.done,
        }
        with replacing(self.path) as file:
            np.savez(file, header=json.dumps(header), **packed(progress))  # type: ignore[arg-type]
        now = time.monotonic()
        self._due = now + max(_LEAST_INTERVAL_S, (now - start) / _MOST_OVERHEAD)
