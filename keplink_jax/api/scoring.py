"""Completeness and purity against a known truth."""

from collections import Counter, defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import pyarrow as pa

from keplink_jax.io.lists import DETECTION_TRUTH_COLUMNS, TRUTH_COLUMNS
from keplink_jax.io.results.link_result import LinkResult, believed
from keplink_jax.runtime.errors import InputError
from keplink_jax.search.thresholds import CANDIDATE_NIGHTS, CONFIRM_NIGHTS


class Score(NamedTuple):
    """How well a result matches the truth. Only confirmed linkages count.

    Attributes:
        findable: Objects with tracklets on four nights or more.
        completeness: The share of them with a linkage of four of their nights and nothing else.
        whole: The share whose linkage holds all their nights.
        purity: The share of linkages that are of one object.
        impure, unlabelled: Counts. A linkage of unknown tracklets alone is neither pure nor impure.
    """

    findable: int
    completeness: float
    whole: float
    purity: float
    impure: int
    unlabelled: int


class DetectionScore(NamedTuple):
    """The same for raw detections. Candidates with a probability of 0.95 count, and outliers not.

    Attributes:
        findable: Objects with two detections or more on each of three nights.
        completeness: The share of them with a linkage of three of their nights and no other label.
        purity: The share of linkages that are of one object. Unknown detections are ignored.
        impure: A count.
        detections_gathered: The share of the found objects' detections that their linkages hold.
    """

    findable: int
    completeness: float
    purity: float
    impure: int
    detections_gathered: float


class _Label(NamedTuple):
    object: str  # empty if it is unknown
    night: Hashable


def _confirmed_labels(result: LinkResult, labels: dict[str, _Label]) -> list[list[_Label]]:
    linkages = result.linkages.select(["linkage", "status"]).to_pylist()
    members: dict[str, list[_Label]] = {
        row["linkage"]: [] for row in linkages if row["status"] == "confirmed"
    }
    for row in result.members.to_pylist():
        if row["linkage"] in members:
            if (tracklet := row["tracklet"]) not in labels:
                raise InputError(f"truth has no tracklet {tracklet!r}; is it from another survey?")
            members[row["linkage"]].append(labels[tracklet])
    return list(members.values())


def _believed_labels(result: LinkResult, labels: dict[str, _Label]) -> list[list[_Label]]:
    if "detection_id" not in result.residuals.column_names:
        raise InputError("the result has no detection_id; link the detections again")
    members: dict[str, list[_Label]] = {
        name: [] for name in result.linkages["linkage"].to_numpy()[believed(result)]
    }
    for row in result.residuals.select(["linkage", "detection_id", "rejected"]).to_pylist():
        if row["linkage"] in members and not row["rejected"]:
            if (key := row["detection_id"]) not in labels:
                raise InputError(f"truth has no detection {key!r}; is it from another survey?")
            members[row["linkage"]].append(labels[key])
    return [[label for label in own if label.object] for own in members.values()]


def _score_detections(result: LinkResult, truth: pa.Table) -> DetectionScore:
    labels = {
        str(row["detection_id"]): _Label(row["object"] or "", row["night"])
        for row in truth.to_pylist()
    }
    paired = Counter(label.object for label, count in Counter(labels.values()).items() if count > 1)
    findable = {name for name, nights in paired.items() if name and nights >= CANDIDATE_NIGHTS}
    held: Counter[str] = Counter()
    kinds: Counter[int] = Counter()
    for members in _believed_labels(result, labels):
        names = {label.object for label in members}
        kinds[min(len(names), 2)] += 1
        if len(names) == 1 and names <= findable and len(set(members)) >= CANDIDATE_NIGHTS:
            held |= Counter({names.pop(): len(members)})
    pure, impure = kinds[1], kinds[2]
    return DetectionScore(
        findable=len(findable),
        completeness=len(held) / max(len(findable), 1),
        purity=pure / (pure + impure) if pure + impure else 1.0,
        impure=impure,
        detections_gathered=held.total()
        / max(sum(own.object in held for own in labels.values()), 1),
    )


def score(result: LinkResult, truth: pa.Table) -> Score | DetectionScore:
    """Completeness and purity of the confirmed linkages.

    Args:
        result: From `link` or `read_result`.
        truth: An Arrow table with one row for each tracklet, and the columns `tracklet`, `object`
            (empty if unknown) and `night`. Or one for each detection, with `detection_id` in place
            of `tracklet`.

    Returns:
        The count of `findable` objects; the shares `completeness`, `whole` and `purity`, from 0 to
        1; and the counts of `impure` and `unlabelled` linkages. Detections are scored on three
        nights, likely candidates included, and with the share of `detections_gathered`.

    >>> from keplink_jax import link, simulate
    >>> survey = simulate(3, unrelated=10)
    >>> score(link(survey.observations), survey.truth)
    Score(findable=3, completeness=1.0, whole=1.0, purity=1.0, impure=0, unlabelled=0)
    """
    columns = set(getattr(truth, "column_names", ()))
    if "tracklet" not in columns and columns.issuperset(DETECTION_TRUTH_COLUMNS):
        return _score_detections(result, truth)
    if not columns.issuperset(TRUTH_COLUMNS):
        raise InputError(f"truth must be an Arrow table with {', '.join(TRUTH_COLUMNS)} as columns")
    labels = {
        row["tracklet"]: _Label(row["object"] or "", row["night"]) for row in truth.to_pylist()
    }
    nights = defaultdict(set)
    for label in labels.values():
        nights[label.object].add(label.night)
    findable = sum(bool(name) and len(seen) >= CONFIRM_NIGHTS for name, seen in nights.items())

    found, whole, pure, impure, unlabelled = set(), set(), 0, 0, 0
    for members in _confirmed_labels(result, labels):
        names, seen = {own.object for own in members}, {own.night for own in members}
        if not any(names):
            unlabelled += 1
        elif len(names) > 1:
            impure += 1
        else:
            pure += 1
            if len(seen) >= CONFIRM_NIGHTS:
                found |= names
                whole |= {name for name in names if seen == nights[name]}
    return Score(
        findable=findable,
        completeness=len(found) / max(findable, 1),
        whole=len(whole) / max(findable, 1),
        purity=pure / (pure + impure) if pure + impure else 1.0,
        impure=impure,
        unlabelled=unlabelled,
    )
