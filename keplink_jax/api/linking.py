"""The blind search, from observations to a result."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

import jax

from keplink_jax.api.identifying import Known
from keplink_jax.api.observations import Observations
from keplink_jax.api.reading import as_table, read_for_search
from keplink_jax.api.units import takes_astropy
from keplink_jax.data.assembly import ungrouped_if_lone
from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.warnings import print_warnings
from keplink_jax.io.observations.options import ReadOptions
from keplink_jax.io.observations.recognise import Input
from keplink_jax.io.orbits.recognise import OrbitInput
from keplink_jax.io.results.link_result import LinkResult, read_result, records_of
from keplink_jax.io.results.unusual import unusual_remarks
from keplink_jax.io.source import FilePath
from keplink_jax.io.tabular.versions import FORMAT_VERSION
from keplink_jax.known.setting_aside import SET_ASIDE
from keplink_jax.runtime.bars import progress_bars
from keplink_jax.runtime.messages import announcing_compilation, warn
from keplink_jax.runtime.monitor import Monitor
from keplink_jax.runtime.processes import stopping_together
from keplink_jax.runtime.traffic import describe_traffic, traffic_so_far
from keplink_jax.search.checkpoint import Checkpoint
from keplink_jax.search.form.thresholds import DEFAULT_MAX_RATE_DEG_DAY
from keplink_jax.search.grow.given import EARLIER_NAME
from keplink_jax.search.patches.division import Division
from keplink_jax.search.patches.limit import Intake, MemoryLimit
from keplink_jax.search.patches.linking import search_in_patches
from keplink_jax.search.pipeline import search
from keplink_jax.search.results.outcome import Outcome
from keplink_jax.search.results.record import Found
from keplink_jax.search.run import Run
from keplink_jax.search.settings import Settings


@takes_astropy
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
    memory_gb: float | None = None,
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
        memory_gb: The most that the run may hold; by default half of what the machine allows. A
            larger input is searched in patches of sky. A limit that cannot be kept is refused.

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
    with announcing_compilation() if progress else nullcontext(), progress_bars(progress) as bars:
        run = Run(settings, Monitor(bars), Checkpoint(Path(checkpoint) if checkpoint else None))
        limit = MemoryLimit.of(memory_gb, run, extends_earlier=orbits is not None)
        bars.update("reading", 0, 1)
        intake = _intake(observations, limit, ungrouped=ungrouped, told=progress)
        earlier = (
            orbits if orbits is None or isinstance(orbits, LinkResult) else read_result(orbits)
        )
        catalogues = None if known is None else Known.read(known, told=progress)
        work = plan_search(intake, limit, earlier, catalogues)
        del intake  # its table may now be on the disk
        result = run_search(work, run, earlier, catalogues)
    if progress:
        for line in unusual_remarks(result.linkages):
            warn(line)
        tell_of_suspicions(result)
    return result


def tell_of_suspicions(result: LinkResult) -> None:
    if suspected := result.record["suspicions"]:
        warn("next to nothing was linked. What may be the cause:")
    for line in suspected:
        warn(f"  {line}")


def _intake(
    given: Observations | Input | Sequence[Input],
    limit: MemoryLimit,
    *,
    ungrouped: bool,
    told: bool,
) -> Intake:
    if isinstance(given, Observations):
        return Intake.of(as_table(given, ungrouped=ungrouped))
    intake = read_for_search(given, limit, ReadOptions(ungrouped=ungrouped))
    if told:
        print_warnings(intake.account)
    return intake


def plan_search(
    intake: Intake, limit: MemoryLimit, earlier: LinkResult | None, known: Known | None
) -> DetectionTable | Division:
    if earlier is not None:
        intake.tally.add(records_of(earlier, EARLIER_NAME))
    return limit.plan(intake, known.catalogue if known else None)


@stopping_together()
def run_search(
    work: DetectionTable | Division,
    run: Run,
    earlier: LinkResult | None = None,
    known: Known | None = None,
    early: Callable[[LinkResult], None] | None = None,
) -> LinkResult:
    """The pipeline, with the record of what it did. `early` is as for `search`."""
    traffic, catalogue = traffic_so_far(), known.catalogue if known else None

    def result_of(found: Found, *, finished: bool) -> LinkResult:
        about_known = None
        if known is not None and found.known is not None:
            set_aside = sum(status in SET_ASIDE for status in found.known["status"].to_pylist())
            about_known = known.record() | {"tracklets_set_aside": set_aside}
        record = {
            **describe_setup(run.settings),
            **_describe_input(found.account),
            "finished": finished,
            **found.record,
            "device": describe_traffic(since=traffic),
            "known": about_known,
        }
        record["suspicions"] = record.pop("suspicions") if finished else []
        skipped = (*found.account.skipped, *(known.ledger.skipped() if known else ()))
        return LinkResult(*found.tables, record=record, _skipped=skipped, _known=found.known)

    def tell_early(outcome: Outcome) -> None:
        if early:
            early(result_of(Found.of(outcome, earlier, run), finished=False))

    if isinstance(work, Division):
        return result_of(search_in_patches(work, catalogue, run), finished=not run.so_far)
    given = ungrouped_if_lone(work) if earlier is None else work
    with run.saving_if_stopped():
        outcome = search(given, earlier, catalogue, run, tell_early if early else None)
    return result_of(Found.of(outcome, earlier, run), finished=not run.so_far)


def describe_setup(settings: Settings) -> dict[str, object]:
    return {
        "format_version": FORMAT_VERSION,
        "version": version("keplink-jax"),
        "jax": jax.__version__,
        "devices": [device.device_kind for device in jax.devices()],
        "settings": {
            name: None if value == math.inf else value for name, value in asdict(settings).items()
        },
    }


def _describe_input(detections: DetectionTable) -> dict[str, object]:
    return {
        "inputs": [{"name": source.name, "sha256": source.sha256} for source in detections.sources],
        "input_notes": detections.notes | {"bad lines skipped": len(detections.skipped)},
        "warnings": list(detections.warnings),
    }
