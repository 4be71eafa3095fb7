"""`keplink demo`: the paper's two examples, then a small blind search."""

from argparse import Namespace
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from keplink_jax.api.linking import link
from keplink_jax.api.paper import LAPLACE, MOSSOTTI, Example
from keplink_jax.api.scoring import score
from keplink_jax.io.results.orbit_columns import ELEMENTS
from keplink_jax.kernels.numerics.lanes import row_of
from keplink_jax.kernels.stages.solutions import preliminary
from keplink_jax.orbits.description import describe_orbits
from keplink_jax.runtime.tiles import Tiled
from keplink_jax.simulation.survey import simulate

_OBJECTS, _UNRELATED = 60, 200
_PRELIMINARY = Tiled(preliminary, lanes=1)


def _line(label: str, values: Iterable[float], decimals: int) -> str:
    return f"    {label:<8}" + "".join(f"{value:11.{decimals}f}" for value in values)


def _compare(example: Example) -> str:
    atts = [att[None] for att in example.attributables()]
    found, orbits = row_of(_PRELIMINARY(atts=atts), 0)
    lines = [f"Link{len(atts)} on the paper's example, the asteroid {example.name}"]
    for number, slot in enumerate(np.flatnonzero(found.valid)[::-1]):
        orbit = describe_orbits(row_of(orbits, slot))
        *printed, _ = example.preliminary[number * len(atts)]
        lines += [f"  Solution {number + 1}: distances (au)"]
        lines += [
            _line("keplink", found.rho[slot], 4),
            _line("paper", example.distances[number], 4),
        ]
        lines += ["  its first orbit: a (au), e, i, node, perihelion, mean anomaly (degrees)"]
        lines += [_line("keplink", [orbit[name][0] for name in ELEMENTS], 5)]
        lines += [_line("paper", printed, 5)]
    return "\n".join(lines) + "\n"


def run(_: Namespace) -> None:
    # The examples compile their kernels while the search compiles its own.
    with ThreadPoolExecutor(1) as pool:
        examples = pool.map(_compare, (MOSSOTTI, LAPLACE))
        populations = ("main-belt",) * 3 + ("near-earth", "trojan", "distant")
        survey = simulate(_OBJECTS, populations=populations, unrelated=_UNRELATED)
        result = link(survey.observations)
        print(*examples, sep="\n")
    found, confirmed = score(result, survey.truth), result.record["counts"]["confirmed"]
    print(
        f"Blind search: {_OBJECTS} synthetic objects, seen 5 times in 8 years, "
        f"among {_UNRELATED} other tracklets\n  {confirmed} confirmed linkages: "
        f"completeness {found.completeness:.1%}, purity {found.purity:.1%}"
    )
    print("\nNext: keplink link YOUR_FILE --out results")
