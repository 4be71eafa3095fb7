"""From checked records to the table of detections: place the observers, weigh, and group."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from keplink_jax.astrometry.observers import place_observers
from keplink_jax.astrometry.radar import Radar
from keplink_jax.astrometry.records import Ledger, Records, Source
from keplink_jax.astrometry.stations import Station
from keplink_jax.astrometry.weights import weigh
from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.grouping import first_copies, group_tracklets, tracklet_names
from keplink_jax.data.warnings import warnings_of
from keplink_jax.io.observations.recognise import ungrouped
from keplink_jax.runtime.errors import InputError
from keplink_jax.runtime.groups import run_starts


def assemble(
    records: Records,
    stations: Mapping[str, Station],
    ledger: Ledger,
    warnings: tuple[str, ...] | None = None,
) -> DetectionTable:
    """The records are looked over for what cannot be right, unless the `warnings` are known."""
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
    table = DetectionTable(
        records=kept,
        mjd_tt=observers.mjd_tt[rows],
        ra=np.radians(kept.ra_deg),
        dec=np.radians(kept.dec_deg),
        observer_position=observers.position[rows],
        sigma=weights.sigma[rows],
        correlation=np.nan_to_num(kept.rms_correlation),
        shared_sigma=weights.shared_sigma[rows],
        by_default=weights.by_default[rows],
        learned=np.zeros(len(rows), bool),
        original=detection,
        regroupable=kept.unnamed | competes[tracklet],
        tracklet=tracklet,
        names=names,
        first_row=first_row,
        size=size,
        night=night,
        # Without the means to quote a line, which would keep the whole file in memory.
        sources=[source._replace(text_of=None) for source in ledger.sources],
        stations=stations,
        skipped=ledger.skipped(),
        notes=dict(ledger.counts),
        warnings=(),
        radar=Radar.concatenate(ledger.radar or [Radar.of()]),
    )
    if warnings is None:
        warnings = tuple(warnings_of(table, observers.zenith[rows]))
    return replace(table, warnings=warnings)


def reassembled(
    read: DetectionTable, records: Records, sources: Sequence[Source] = ()
) -> DetectionTable:
    """From other records, with the account of the reading as it was. `sources` are further ones."""
    ledger = Ledger(sources=[*read.sources, *sources])
    anew = assemble(records, read.stations, ledger, read.warnings)
    return replace(anew, skipped=read.skipped, notes=read.notes, radar=read.radar)


def without_names(detections: DetectionTable) -> DetectionTable:
    return reassembled(detections, ungrouped(detections.records))


def ungrouped_if_lone(detections: DetectionTable) -> DetectionTable:
    """Names that no two detections share are those of detections, and group nothing."""
    only_names = detections.size.max() == 1 and not detections.records.unnamed.all()
    ready_made = only_names and any(own is not None for own in detections.records.ready_covariance)
    return without_names(detections) if only_names and not ready_made else detections
