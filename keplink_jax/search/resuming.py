"""Opening a checkpoint: is it of this run? And upgrading those of earlier releases.

Versions 1 to 3 hold one unfinished sweep. They name tracklets by their rows in the table, and count
progress along `anchor_order`; the stored tests show if either order changes. Version 1 has no arcs
for the index, and before version 3 the errors were the stations' defaults.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from keplink_jax.astrometry.catalogue import Catalogue
from keplink_jax.astrometry.stations import Station, users_stations
from keplink_jax.astrometry.weights import ErrorTable
from keplink_jax.data.detections import CONTENTS, PLACES, DetectionTable
from keplink_jax.data.linkages import Linkages
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.io.results.link_result import LinkResult, owners_of
from keplink_jax.io.results.orbit_columns import STATE
from keplink_jax.kernels.fits.splits import SplitOdds
from keplink_jax.orbits.n_body import ONE_ITERATION, fit_groups
from keplink_jax.orbits.pairs import PairOrbits
from keplink_jax.runtime.errors import InputError
from keplink_jax.runtime.groups import Ragged
from keplink_jax.runtime.monitor import Monitor
from keplink_jax.search.checkpoint import VERSION, Checkpoint
from keplink_jax.search.form.forming import form_tracklets, tabulate_tracklets
from keplink_jax.search.grow.given import earlier_guesses
from keplink_jax.search.propose.budget import plan_budget
from keplink_jax.search.propose.following import Findings
from keplink_jax.search.propose.index_sweep import IndexProgress
from keplink_jax.search.propose.pair_sweep import PairProgress
from keplink_jax.search.propose.seeds import Seeds
from keplink_jax.search.propose.short_arcs import ShortArcs
from keplink_jax.search.propose.sweeps import anchor_order
from keplink_jax.search.run import REFITTED, STEPS, Run


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()


def own_stations(stations: Mapping[str, Station], among: Iterable[str]) -> dict[str, str]:
    """The user's own, as text."""
    own = users_stations(stations)
    return {code: repr(tuple(map(float, own[code]))) for code in sorted(set(among) & set(own))}


def _describe_detections(detections: DetectionTable, order: np.ndarray) -> dict[str, object]:
    """With their tracklets in this order."""
    r, rows, stations = detections.records, detections.rows_of(order), detections.stations
    columns = [r.mjd_utc, r.ra_deg, r.dec_deg, r.rms_ra, r.rms_dec, r.rms_correlation, r.offset]
    numbers = np.nan_to_num(np.column_stack([column[rows] for column in columns]), copy=False)
    sizes, codes = detections.size[order].tobytes(), "|".join(r.station[rows]).encode()
    observations = _digest(numbers.tobytes(), sizes, codes)
    return {"observations": observations, "station file": own_stations(stations, r.station)}


def describe_contents(digests: Iterable[np.ndarray]) -> dict[str, int]:
    """From those of each detection, in the order of CONTENTS."""
    return {name: int(own.sum()) for name, own in zip(CONTENTS, digests, strict=True)}


def describe_catalogue(catalogue: Catalogue | None) -> dict[str, object]:
    """By what is given of it, since computed states may differ in their last bits."""
    if catalogue is None:
        return {"catalogued objects": None}
    columns = catalogue.epoch, catalogue.h, catalogue.last_seen
    names = "|".join(catalogue.name).encode()
    return {"catalogued objects": _digest(names, *(own.tobytes() for own in columns))}


def _describe_run(
    detections: DetectionTable, earlier: LinkResult | None, catalogue: Catalogue | None, run: Run
) -> dict:
    """What must be the same for a checkpoint to apply. Names and the order of rows need not be.

    An earlier checkpoint has fewer of these entries, and is held to those that it has.
    """
    order = np.lexsort((detections.names == "", detections.tracklet_ids()))
    linked = [] if earlier is None else [owners_of(earlier), earlier.residuals["ra_deg"].to_numpy()]
    states = [] if earlier is None else [earlier.linkages[own].to_numpy() for own in STATE]
    return {
        **_describe_detections(detections, order),
        **describe_contents(detections.contents()),
        "unnamed detections": int((detections.names == "").sum()),
        "earlier orbits": _digest(*(column.tobytes() for column in linked)),
        "states of earlier orbits": _digest(*(column.tobytes() for column in states)),
        **describe_catalogue(catalogue),
        **asdict(run.settings),
    }


def require_same(
    saved: Checkpoint, stored: Mapping[str, object], now: Mapping[str, object]
) -> None:
    changed = [name for name, was in stored.items() if now.get(name) != was]
    if PLACES in changed:  # every digest of the detections then differs
        changed = [name for name in changed if name not in CONTENTS] or [PLACES]
    if changed:
        raise saved.refusal(f"is of a run with other {', '.join(changed)}")


def _old_linkages(tracklets: TrackletTable, arrays: Mapping[str, np.ndarray]) -> Linkages:
    def ragged(name: str) -> Ragged:
        ends = arrays[f"linkages.{name}.ends"]
        return Ragged(arrays[f"linkages.{name}"], np.diff(ends, prepend=0))

    if not len(members := ragged("members")):
        return Linkages.none()
    columns = ("anchor", "state", "factor", "odds")
    anchor, state, factor, odds = (arrays[f"linkages.{name}"] for name in columns)
    gaps = members.holding(np.insert(ragged("cuts").values, ragged("cuts").last + 1, np.inf))
    rejected, member_odds = ragged("rejected"), ragged("support")
    old = Linkages(members, anchor, state, factor, rejected, member_odds, gaps, odds, odds)
    start = old.orbits(tracklets)
    fits = fit_groups(tracklets, members, start, ONE_ITERATION, SplitOdds, rejected=rejected)
    return replace(old, season_odds=np.asarray(fits.detail.season_odds)[fits.rejected.first])


def _upgrade(
    run: Run,
    header: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
    detections: DetectionTable,
    earlier: LinkResult | None,
) -> None:
    keep = run.checkpoint.keep
    errors = ErrorTable.from_dict(header.get("assumed", {}).get("errors", {}))
    formed = form_tracklets(detections, errors, run.settings, Monitor())
    tracklets = tabulate_tracklets(formed, detections, errors)
    now = _describe_detections(tracklets.stated, tracklets.source) | asdict(run.settings)
    members = earlier_guesses(tracklets, earlier).members.lists()
    require_same(
        run.checkpoint, header["run"], now | {"earlier orbits": _digest(repr(members).encode())}
    )

    arcs = ShortArcs.from_arrays(arrays, "arcs.") if "arcs.odds" in arrays else ShortArcs.none()
    found = Findings(_old_linkages(tracklets, arrays), Seeds.from_arrays(arrays, "triplets."), arcs)
    keep("measure_scatter", errors, None)
    keep("start_from_given_orbits", found, tracklets)
    budget = plan_budget(tracklets, run.settings)
    over_years, done = header["sweep"] > 0, header["done"]
    if header["version"] == 1 and budget.indexed:
        return  # its turns were of another queue: what they found stays, and the sweeps begin again
    progress: PairProgress | IndexProgress
    if over_years and budget.indexed:
        progress = IndexProgress(replace(found, pairs=ShortArcs.none()), arcs, np.array(done))
    else:
        queue = anchor_order(tracklets, run.settings, budget, over_years=over_years)[done:]
        progress = PairProgress(found, queue, PairOrbits.from_arrays(arrays, "waiting."))
    if over_years:
        keep("link_over_days", found, tracklets)
    keep("link_over_years" if over_years else "link_over_days", progress, tracklets, finished=False)


def resume(
    run: Run, detections: DetectionTable, earlier: LinkResult | None, catalogue: Catalogue | None
) -> None:
    """Load the run's checkpoint, if it has one. Its stages then give their saved results."""
    checkpoint, counts = run.checkpoint, run.monitor.counts
    counts.update(dict.fromkeys((*STEPS, REFITTED), 0))
    if checkpoint.path is None:
        return
    checkpoint.run = _describe_run(detections, earlier, catalogue, run)
    if not checkpoint.path.exists():
        return
    try:
        with checkpoint.reading(), open(checkpoint.path, "rb") as file, np.load(file) as archive:
            header = json.loads(str((arrays := dict(archive)).pop("header")))
            if (version := header["version"]) == VERSION:
                require_same(run.checkpoint, header["run"], checkpoint.run)
                checkpoint.arrays = arrays
            elif version in range(1, VERSION):
                _upgrade(run, header, arrays, detections, earlier)
            else:
                reason = f"checkpoint version {version} needs a newer keplink"
                raise InputError(f"{checkpoint.path}: {reason}")
            counts.update(header["counts"])
            checkpoint.was_resumed = True
    except InputError:
        if run.so_far or not checkpoint.overwrite:
            raise
        checkpoint.arrays = {}
