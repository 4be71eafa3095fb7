"""The blind search, from observations to tables."""

import math
from dataclasses import asdict
from importlib.metadata import version
from os import PathLike
from pathlib import Path

import jax

from keplink_jax.astrometry.observations import Observations
from keplink_jax.earlier_run import earlier_proposals, with_earlier_detections
from keplink_jax.errors import InputError
from keplink_jax.io.result import LinkResult, read_result
from keplink_jax.io.versions import FORMAT_VERSION
from keplink_jax.search.catalog import Catalog
from keplink_jax.search.checkpoint import Checkpoint, describe_run
from keplink_jax.search.final_orbits import final_orbits
from keplink_jax.search.monitor import STAGES, Monitor
from keplink_jax.search.settings import Settings
from keplink_jax.search.sweep import Progress, Search, count_pairs
from keplink_jax.tabulation import link_tables


def link(
    observations: Observations,
    *,
    orbits: LinkResult | str | PathLike[str] | None = None,
    max_gap_days: float = math.inf,
    min_distance_au: float = 0.0,
    max_distance_au: float = math.inf,
    float32_screen: bool = False,
    checkpoint: str | PathLike[str] | None = None,
) -> LinkResult:
    """Find which tracklets are one object, and fit its orbit.

    Args:
        observations: From `read_observations`.
        orbits: An earlier result or its folder. Its linkages are extended first, and are part of the new result.
        max_gap_days: Solve only pairs at most this far apart. Linkages still grow across any gap.
        min_distance_au, max_distance_au: Follow only pair orbits at these distances from the observer.
        float32_screen: Screen pairs in single precision and redo the survivors, for devices slow at float64.
        checkpoint: A file to save progress in, and to resume from if it exists.
    """
    settings = Settings(max_gap_days, min_distance_au, max_distance_au, float32_screen)
    earlier = orbits if orbits is None or isinstance(orbits, LinkResult) else read_result(orbits)
    return run_search(observations, settings, earlier, Path(checkpoint) if checkpoint else None, Monitor())


def run_search(
    observations: Observations,
    settings: Settings,
    earlier: LinkResult | None,
    checkpoint: Path | None,
    monitor: Monitor,
    overwrite: bool = False,
) -> LinkResult:
    """With `overwrite`, a checkpoint that does not apply is replaced rather than refused."""
    with monitor.timing("attributables"):
        if earlier is not None:
            observations = with_earlier_detections(observations, earlier)
        catalog = Catalog.of(observations)
    proposals = [] if earlier is None else earlier_proposals(catalog, earlier)
    saved = Checkpoint(checkpoint, describe_run(catalog, settings, proposals), monitor)
    try:
        resumed = saved.load()
    except InputError:
        if not overwrite:
            raise
        resumed = None
    monitor.plan(catalog, count_pairs(catalog, settings), resumed is not None)
    settled = []
    if catalog.has_rate.sum() > 2:
        search = Search(catalog, settings, monitor, resumed or Progress())
        try:
            if resumed is None:
                monitor.counts["earlier linkages refitted"] += search.adopt(proposals)
            settled = search.run(saved.offer)
        except KeyboardInterrupt:
            saved.flush()
            raise
    with monitor.timing("final orbits"):
        orbits = final_orbits(catalog, [linkage for linkage, _ in settled])
        linkages, members, residuals = link_tables(catalog, settled, orbits)
    confirmed = sum(not note for _, note in settled)
    counts = {"observations": len(observations), "tracklets": len(catalog)}
    if earlier is not None:
        counts["earlier linkages"] = len(earlier.linkages)
        counts["earlier linkages refitted"] = monitor.counts["earlier linkages refitted"]
    counts |= {stage: monitor.counts[stage] for stage in STAGES}
    record = {
        "format_version": FORMAT_VERSION,
        "version": version("keplink-jax"),
        "jax": jax.__version__,
        "devices": [device.device_kind for device in jax.devices()],
        "inputs": [{"name": name, "sha256": digest} for name, digest in observations._sources],
        "settings": {name: None if value == math.inf else value for name, value in asdict(settings).items()},
        "input_notes": observations.notes | {"bad lines skipped": len(observations.skipped)},
        "counts": counts | {"confirmed": confirmed, "candidates": len(settled) - confirmed},
        "seconds": {stage: round(seconds, 3) for stage, seconds in monitor.seconds.items()},
    }
    return LinkResult(linkages, members, residuals, record, tuple(observations.skipped))
