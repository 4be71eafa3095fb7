"""From checked records to `Observations`: place the observers, weigh the detections, group them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from keplink_jax.astrometry.doubts import doubts_of
from keplink_jax.astrometry.observations import Details, Observations, details_of, with_details
from keplink_jax.astrometry.observers import place_observers
from keplink_jax.astrometry.records import Ledger, Records, Source
from keplink_jax.astrometry.stations import Station
from keplink_jax.astrometry.weights import weigh
from keplink_jax.errors import InputError
from keplink_jax.runtime.groups import run_starts
from keplink_jax.tracking.grouping import first_copies, group_tracklets, tracklet_names


def assemble(
    records: Records,
    stations: Mapping[str, Station],
    ledger: Ledger,
    doubts: tuple[str, ...] | None = None,
) -> Observations:
    """The records are looked over for what cannot be right, unless the `doubts` are known."""
    if not len(records):
        counted = ", ".join(f"{count} {what}" for what, count in ledger.counts.items())
        found = ledger.first_fault() or counted
        files = ", ".join(source.name for source in ledger.sources)
        raise InputError(f"{files}: no usable observations" + (f" ({found})" if found else ""))
    observers, weights = place_observers(records, stations), weigh(records, stations)
    rows, tracklet = group_tracklets(records, observers.night, ledger)
    first_row, size = run_starts(tracklet), np.bincount(tracklet)
    night = observers.night[rows[first_row]]
    names = tracklet_names(records[rows[first_row]], night=night, size=size, ledger=ledger)
    lone = (size == 1) & (names != "")
    ledger.count("tracklets of a single detection, which has no rate", lone.sum())
    kept = records[rows]
    detection = first_copies(kept)
    competes = np.logical_or.reduceat(np.bincount(detection)[detection] > 1, first_row)
    details = Details(
        records=kept,
        correlation=np.nan_to_num(records.rms_correlation[rows]),
        shared_sigma=weights.shared_sigma[rows],
        by_default=weights.by_default[rows],
        learned=np.zeros(len(rows), bool),
        detection=detection,
        loose=kept.unnamed | competes[tracklet],
        first_row=first_row,
        size=size,
        night=night,
        # Without the means to quote a line, which would keep the whole file in memory.
        sources=[source._replace(text_of=None) for source in ledger.sources],
        stations=stations,
    )
    observations = Observations(
        tracklets=names,
        tracklet=tracklet,
        mjd_tt=observers.mjd_tt[rows],
        ra=np.radians(records.ra_deg[rows]),
        dec=np.radians(records.dec_deg[rows]),
        observer_position=observers.position[rows],
        sigma=weights.sigma[rows],
        skipped=ledger.skipped(),
        notes=dict(ledger.counts),
        _details=details,
    )
    if doubts is None:
        doubts = tuple(doubts_of(observations, observers.zenith[rows]))
    return with_details(observations, doubts=doubts)


def reassembled(
    read: Observations, records: Records, sources: Sequence[Source] = ()
) -> Observations:
    """From other records, with the account of the reading as it was. `sources` are further ones."""
    details = details_of(read)
    ledger = Ledger(sources=[*details.sources, *sources])
    anew = assemble(records, details.stations, ledger, details.doubts)
    return replace(anew, skipped=read.skipped, notes=read.notes)
