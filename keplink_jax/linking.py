"""The blind search, from observations to a result."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from importlib.metadata import version
from pathlib import Path

import jax

from keplink_jax.astrometry.observations import Observations, details_of
from keplink_jax.identifying import Known
from keplink_jax.io.observations.recognise import Input
from keplink_jax.io.orbits.recognise import OrbitInput
from keplink_jax.io.results.link_result import LinkResult, read_result
from keplink_jax.io.source import FilePath
from keplink_jax.io.tabular.versions import FORMAT_VERSION
from keplink_jax.known.orbits import recognised
from keplink_jax.known.setting_aside import set_known_aside
from keplink_jax.reading import as_observations, ungrouped_if_lone
from keplink_jax.runtime.bars import progress_bars
from keplink_jax.runtime.messages import announcing_compilation, warn
from keplink_jax.runtime.processes import stopping_together
from keplink_jax.runtime.traffic import describe_traffic, traffic_so_far
from keplink_jax.search.chance import expected_false
from keplink_jax.search.conclusion import conclude
from keplink_jax.search.conflicts import Settled
from keplink_jax.search.cost import expected_cost
from keplink_jax.search.display import Display
from keplink_jax.search.earlier_run import with_earlier_detections
from keplink_jax.search.monitor import REFITTED, STAGES, Monitor
from keplink_jax.search.result_tables import result_tables
from keplink_jax.search.rounds import Request, Searched, search
from keplink_jax.search.settings import Settings
from keplink_jax.search.suspicions import suspicions
from keplink_jax.tracking.thresholds import DEFAULT_MAX_RATE_DEG_DAY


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
    ungrouped: bool = False,
    max_rate_deg_day: float = DEFAULT_MAX_RATE_DEG_DAY,
    known: OrbitInput | Sequence[OrbitInput] | None = None,
) -> LinkResult:
    """Find which detections are one object, and fit its orbit.

    Detections without tracklet names are first grouped, as `tracklets` does. Compiled kernels are
    kept in the same cache as the command's.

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
            index chooses the likeliest. It also multiplies the chance pairs that forming allows.
        exhaustive: Solve every pair, however many there are.
        progress: Show the plan and the progress on stderr, as the command does.
        ungrouped: Form tracklets although the detections have names.
        max_rate_deg_day: Of the tracklets that are formed.
        known: Catalogues, as for `identify`. Their objects' tracklets are set aside first, and
            listed in the result's `known`.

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
        max_rate_deg_day=max_rate_deg_day,
    )
    observations = as_observations(observations, ungrouped=ungrouped, told=progress)
    earlier = orbits if orbits is None or isinstance(orbits, LinkResult) else read_result(orbits)
    catalogues = None if known is None else Known.read(known, told=progress)
    with ExitStack() as shown:
        monitor = Monitor()
        if progress:
            shown.enter_context(announcing_compilation())
            monitor = Display(shown.enter_context(progress_bars()))
        result = run_search(
            observations,
            settings=settings,
            monitor=monitor,
            earlier=earlier,
            known=catalogues,
            checkpoint=Path(checkpoint) if checkpoint else None,
        )
    if progress:
        tell_of_suspicions(result)
    return result


def tell_of_suspicions(result: LinkResult) -> None:
    if suspected := result.record["suspicions"]:
        warn("next to nothing was linked. What may be the cause:")
    for line in suspected:
        warn(f"  {line}")


@stopping_together()
def run_search(
    observations: Observations,
    *,
    settings: Settings,
    monitor: Monitor,
    earlier: LinkResult | None = None,
    known: Known | None = None,
    checkpoint: Path | None = None,
    overwrite: bool = False,
    so_far: bool = False,
) -> LinkResult:
    """The last two are as in `Request`."""
    traffic = traffic_so_far()
    if earlier is None:
        observations = ungrouped_if_lone(observations)
    given, catalogue, listed, about_known = observations, None, None, None
    if known is not None:
        catalogue = known.catalogue
        listed, observations, set_aside = set_known_aside(observations, catalogue, monitor)
        about_known = known.record() | {"tracklets_set_aside": set_aside}
    if earlier is not None:
        given = observations = with_earlier_detections(observations, earlier)
    request = Request(
        observations=observations,
        settings=settings,
        monitor=monitor,
        earlier=earlier,
        checkpoint=checkpoint,
        overwrite=overwrite,
        so_far=so_far,
    )
    searched = search(request)
    conclusion = conclude(observations, searched, monitor)
    with monitor.timing("final orbits"):
        tables = result_tables(
            conclusion, searched.tracklets.stated, partial(recognised, catalogue), given
        )
    record = _describe_setup(observations, settings) | {
        **_describe_outcome(request, searched, conclusion.settled),
        "device": describe_traffic(since=traffic),
        "seconds": {stage: round(seconds, 3) for stage, seconds in monitor.seconds.items()},
        "known": about_known,
        "suspicions": [] if so_far else suspicions(request, searched, conclusion),
    }
    return LinkResult(
        **tables._asdict(),
        record=record,
        _skipped=(*observations.skipped, *(known.ledger.skipped() if known else ())),
        _known=listed,
    )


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
        "warnings": observations.warnings,
    }


def _describe_outcome(
    request: Request, searched: Searched, settled: Sequence[Settled]
) -> dict[str, object]:
    budget, account = searched.budget, searched.grouped.account
    counts = _counts(request, len(searched.grouped.observations.tracklets), settled)
    cost = expected_cost(searched.tracklets, budget, account)
    return {
        "finished": not request.so_far,
        "forming": account and account._asdict(),
        "station_errors": {
            code: {
                "sigma_arcsec": errors.independent,
                "shared_arcsec": errors.shared,
                "learned_from": "linkages" if code in searched.learned else "tracklets",
            }
            for code, errors in searched.errors.items()
        },
        "pairs_over_long_gaps": {"all": budget.long_pairs, "chosen_by_index": budget.indexed},
        "expected_false_linkages": round(min(expected_false(settled), counts["confirmed"]), 1),
        "counts": counts,
        "estimate": {"seconds": round(cost.seconds), "peak_gb": round(cost.peak_bytes / 1e9, 1)},
    }


def _counts(request: Request, tracklets: int, settled: Sequence[Settled]) -> dict[str, int]:
    counts, passed = (
        {"observations": len(request.observations), "tracklets": tracklets},
        request.monitor.counts,
    )
    if request.earlier is not None:
        counts |= {"earlier linkages": len(request.earlier.linkages), REFITTED: passed[REFITTED]}
    counts |= {stage: passed[stage] for stage in STAGES}
    confirmed = sum(not item.note for item in settled)
    return counts | {"confirmed": confirmed, "candidates": len(settled) - confirmed}
