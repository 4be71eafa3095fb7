"""The blind search, from observations to a result."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

import jax

from keplink_jax.astrometry.observations import Observations, details_of
from keplink_jax.errors import InputError
from keplink_jax.io.observations.recognise import Input
from keplink_jax.io.results.link_result import LinkResult, read_result
from keplink_jax.io.source import FilePath
from keplink_jax.io.tabular.versions import FORMAT_VERSION
from keplink_jax.orbits.final import final_orbits
from keplink_jax.reading import as_observations
from keplink_jax.runtime.bars import progress_bars
from keplink_jax.runtime.cache import enable_cache
from keplink_jax.runtime.messages import announcing_compilation
from keplink_jax.runtime.processes import check_in, own_share, stopping_together
from keplink_jax.runtime.steps import small_job
from keplink_jax.runtime.traffic import describe_traffic, traffic_so_far
from keplink_jax.search.budget import plan_budget
from keplink_jax.search.chance import discounted, expected_false
from keplink_jax.search.checkpoint import Checkpoint, describe_run
from keplink_jax.search.conflicts import Settled
from keplink_jax.search.cost import expected_cost
from keplink_jax.search.display import Display
from keplink_jax.search.earlier_run import earlier_proposals, with_earlier_detections
from keplink_jax.search.findings import Findings
from keplink_jax.search.monitor import REFITTED, STAGES, Monitor
from keplink_jax.search.progress import Progress
from keplink_jax.search.result_tables import result_tables
from keplink_jax.search.settings import Settings
from keplink_jax.search.sweep import run_sweeps
from keplink_jax.tracking.table import TrackletTable

_SMALL_SEARCH = 1000  # tracklets, below which compiling and loading kernels is most of a run


def link(
    observations: Observations | Input | Sequence[Input],
    *,
    orbits: LinkResult | FilePath | None = None,
    max_gap_days: float = math.inf,
    min_distance_au: float = 0.0,
    max_distance_au: float = math.inf,
    float32_screen: bool = False,
    checkpoint: FilePath | None = None,
    effort: float = 1.0,
    exhaustive: bool = False,
    progress: bool = True,
) -> LinkResult:
    """Find which tracklets are one object, and fit its orbit.

    Compiled kernels are kept in the same cache as the command's.

    Args:
        observations: From `read_observations`, or anything that it reads: a path, a table, or a
            list of them.
        orbits: An earlier result or its folder. Its linkages are extended first, and are part of
            the new result.
        max_gap_days: Solve only pairs at most this far apart. Linkages still grow across any gap.
        min_distance_au, max_distance_au: Follow only pair orbits at these distances from the
            observer.
        float32_screen: Screen pairs in single precision and redo the survivors, for devices that
            are slow at float64.
        checkpoint: A file to save progress in, and to resume from if it exists.
        effort: Multiplies the budget of pairs over long gaps. If it does not cover them all, an
            index chooses the likeliest.
        exhaustive: Solve every pair, however many there are.
        progress: Show the plan and the progress on stderr, as the command does.

    Returns:
        Tables with one row for each linkage, member and detection. Their columns' names give the
        units; orbits are heliocentric, in the ecliptic of J2000.

    >>> from keplink_jax import simulate
    >>> link(simulate(3, unrelated=10).observations)
    LinkResult(3 confirmed, 0 candidates)
    """
    settings = Settings(
        max_gap_days=max_gap_days,
        min_distance_au=min_distance_au,
        max_distance_au=max_distance_au,
        float32_screen=float32_screen,
        effort=effort,
        exhaustive=exhaustive,
    )
    enable_cache()
    observations = as_observations(observations)
    earlier = orbits if orbits is None or isinstance(orbits, LinkResult) else read_result(orbits)
    with ExitStack() as shown:
        monitor = Monitor()
        if progress:
            shown.enter_context(announcing_compilation())
            monitor = Display(shown.enter_context(progress_bars()))
        return run_search(
            observations,
            settings=settings,
            monitor=monitor,
            earlier=earlier,
            checkpoint=Path(checkpoint) if checkpoint else None,
        )


@stopping_together()
def run_search(
    observations: Observations,
    *,
    settings: Settings,
    monitor: Monitor,
    earlier: LinkResult | None = None,
    checkpoint: Path | None = None,
    overwrite: bool = False,
    so_far: bool = False,
) -> LinkResult:
    """With `overwrite`, a checkpoint that does not apply is replaced rather than refused.

    With `so_far`, the result is what the checkpoint holds: nothing is searched or saved.
    """
    with small_job(len(observations.tracklets) < _SMALL_SEARCH):
        return _run(observations, settings, monitor, earlier, checkpoint, overwrite, so_far)


def _run(
    observations: Observations,
    settings: Settings,
    monitor: Monitor,
    earlier: LinkResult | None,
    checkpoint: Path | None,
    overwrite: bool,
    so_far: bool,
) -> LinkResult:
    traffic = traffic_so_far()
    with monitor.timing("attributables"):
        if earlier is not None:
            observations = with_earlier_detections(observations, earlier)
        tracklets = TrackletTable(observations)
    proposals = [] if earlier is None else earlier_proposals(tracklets, earlier)
    budget = plan_budget(tracklets, settings)
    saved = Checkpoint(checkpoint, describe_run(tracklets, settings, proposals), monitor)
    try:
        resumed = saved.load(indexed=budget.indexed)
    except InputError:
        if so_far or not overwrite:
            raise
        resumed = None
    if not so_far:
        monitor.plan(tracklets, budget=budget, resumed=resumed is not None)

    settled = []
    if tracklets.has_rate.sum() > 2:
        progress = resumed or Progress()
        findings = Findings(tracklets, progress=progress, monitor=monitor, indexed=budget.indexed)
        try:
            check_in()
            if resumed is None:
                with findings.pooled():
                    monitor.counts[REFITTED] += findings.adopt(own_share(proposals))
            if not so_far:
                run_sweeps(findings, settings=settings, budget=budget, save=saved.offer)
            settled = findings.settled()
        except (KeyboardInterrupt, InputError):
            saved.flush()
            raise
    with monitor.timing("final orbits"):
        settled = discounted(tracklets, settled) if budget.crowded else settled
        orbits = final_orbits(tracklets, [item.linkage for item in settled])
        tables = result_tables(tracklets, settled, orbits)
    counts = _counts(observations, settled, monitor, earlier)
    cost = expected_cost(len(tracklets), budget)
    record = _describe_setup(observations, settings) | {
        "finished": not so_far,
        "pairs_over_long_gaps": {"all": budget.long_pairs, "chosen_by_index": budget.indexed},
        "expected_false_linkages": round(min(expected_false(settled), counts["confirmed"]), 1),
        "counts": counts,
        "device": describe_traffic(since=traffic),
        "estimate": {"seconds": round(cost.seconds), "peak_gb": round(cost.peak_bytes / 1e9, 1)},
        "seconds": {stage: round(seconds, 3) for stage, seconds in monitor.seconds.items()},
    }
    return LinkResult(**tables._asdict(), record=record, _skipped=tuple(observations.skipped))


def _describe_setup(observations: Observations, settings: Settings) -> dict[str, object]:
    sources = details_of(observations).sources
    return {
        "format_version": FORMAT_VERSION,
        "version": version("keplink-jax"),
        "jax": jax.__version__,
        "devices": [device.device_kind for device in jax.devices()],
        "inputs": [{"name": source.name, "sha256": source.sha256} for source in sources],
        "settings": {
            name: None if value == math.inf else value for name, value in asdict(settings).items()
        },
        "input_notes": observations.notes | {"bad lines skipped": len(observations.skipped)},
    }


def _counts(
    observations: Observations,
    settled: Sequence[Settled],
    monitor: Monitor,
    earlier: LinkResult | None,
) -> dict[str, int]:
    counts = {"observations": len(observations), "tracklets": len(observations.tracklets)}
    if earlier is not None:
        counts |= {"earlier linkages": len(earlier.linkages), REFITTED: monitor.counts[REFITTED]}
    counts |= {stage: monitor.counts[stage] for stage in STAGES}
    confirmed = sum(not item.note for item in settled)
    return counts | {"confirmed": confirmed, "candidates": len(settled) - confirmed}
