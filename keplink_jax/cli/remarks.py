"""What a person should know of a table, though it went to a file or was printed in part."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from keplink_jax.io.results.link_result import LinkResult
from keplink_jax.io.results.mpc import BETWEEN_NAMES, LONE_ENDS
from keplink_jax.io.results.mpc_tracklets import NO_TRKSUB
from keplink_jax.io.results.orbit_columns import RANGE_EPOCH, STRENGTH_COLUMNS
from keplink_jax.io.results.unusual import unusual_remarks
from keplink_jax.orbits.ephemeris.table import seconds_text

_REMEDIES = {
    NO_TRKSUB: "--ungrouped gives names under which the detections can be sent first",
    LONE_ENDS: "choose them for `keplink export --format identifications`, which drops those",
}
_MOST_NAMED = 10  # objects, or tracklets of one; the table has them all
_WORTH_A_REMARK = 1e-3  # the probability of an impact; the draws resolve little below it


def _first_few(lines: list[str], column: str) -> Iterator[str]:
    yield from lines[:_MOST_NAMED]
    if len(lines) > _MOST_NAMED:
        yield f"and so for {len(lines) - _MOST_NAMED:,} more; see the column {column}"


def _force_remark(row: dict[str, Any]) -> str:
    fitted = [
        f"A{k} = {row[name]:.4g} +- {row[f'sigma_{name}']:.2g}"
        for k, name in enumerate(STRENGTH_COLUMNS, 1)
        if row[name] is not None
    ]
    return f"{row['object']}: forces {row['forces']}, {', '.join(fitted)} au/day^2" * bool(fitted)


def fit_remarks(table: pa.Table) -> Iterator[str]:
    yield from unusual_remarks(table, named_by="object")
    kinds = pc.if_else(pc.equal(table["converged"], 1), table["quality"], "without an orbit")
    yield ", ".join(f"{count:,} {kind}" for kind, count in Counter(kinds.to_pylist()).most_common())
    rows = table.drop_columns("range_orbits").to_pylist()
    yield from _first_few([own for row in rows if (own := _force_remark(row))], "forces")
    doubted = (row for row in rows if row["converged"] and row["quality"] != "good")
    lines = [
        "{object}: not good, since {reason}".format(**row)
        for row in doubted
        if row[RANGE_EPOCH] is None
    ]
    yield from _first_few(lines, "reason")
    left_out = [
        (row["object"], row["left_out"].split(BETWEEN_NAMES)) for row in rows if row["left_out"]
    ]
    lines = [
        f"{name}: left out, since the orbit of the rest misses them: "
        + BETWEEN_NAMES.join(tracklets[:_MOST_NAMED] + ["..."] * (len(tracklets) > _MOST_NAMED))
        for name, tracklets in left_out
    ]
    yield from _first_few(lines, "left_out")
    lines = [
        "{object}: the other orbit has a {second_a_au:.3f}, e {second_e:.3f}, "
        "i {second_i_deg:.2f}, and the probability {second_probability:.2g}".format(**row)
        for row in rows
        if row["second_a_au"] is not None
    ]
    yield from _first_few(lines, "second_a_au")


def impact_remarks(table: pa.Table) -> Iterator[str]:
    hits = table.filter(pc.is_valid(table["impact_mjd_utc"]))
    columns = hits.select(["object", "impact_mjd_utc", "impact_probability"]).to_pydict().values()
    lines = []
    for name, mjd, chance in dict.fromkeys(zip(*columns, strict=True)):
        (time,) = seconds_text(np.array([mjd]))
        if chance is None:
            lines.append(f"{name}: its orbit, of unknown errors, hits the Earth at {time}Z")
        elif chance >= _WORTH_A_REMARK:
            lines.append(
                f"{name}: {chance:.1%} of the orbits that fit hit the Earth, at about {time}Z"
            )
    yield from _first_few(lines, "impact_mjd_utc")


def identity_remark(table: pa.Table) -> str:
    counts, objects = Counter(table["status"].to_pylist()), set(table["object"].to_pylist()) - {""}
    others = "".join(
        f", {count:,} {kind}" for kind, count in sorted(counts.items()) if kind != "identified"
    )
    return f"{counts['identified']:,} identified as {len(objects):,} catalogued objects{others}"


def mpc_remarks(result: LinkResult) -> Iterator[str]:
    table = result.linkages
    rules = Counter(table["mpc_rule"].to_pylist())
    passing = rules.pop("", 0)
    if rules:
        ((rule, count),) = rules.most_common(1)
        yield f"the rule that stopped most, {count:,} of {len(table):,}: {rule}"
        if rule in _REMEDIES:
            yield f"  {_REMEDIES[rule]}"
    passes = table.select(["status", "mpc_acceptable"]).filter(pc.field("mpc_acceptable") == 1)
    if apart := passes["status"].to_pylist().count("candidate"):
        yield f"candidates among those that meet them, in files of their own: {apart:,}"
    if passing and result.record["forming"]:
        yield "the MPC needs the detections first: see `keplink export --format submission`"
