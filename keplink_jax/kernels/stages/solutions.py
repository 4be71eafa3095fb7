"""Every root of given pairs or triplets, and the paper's verdict on each."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.kernels.gronchi.attributable import Attributable
from keplink_jax.kernels.gronchi.compatibility import compatibility_at
from keplink_jax.kernels.gronchi.integrals import sight_of
from keplink_jax.kernels.gronchi.link2 import link2, link2_candidates
from keplink_jax.kernels.gronchi.link3 import link3, link3_candidates
from keplink_jax.kernels.gronchi.preliminary import preliminary_orbits
from keplink_jax.kernels.gronchi.solutions import Root, Solutions
from keplink_jax.kernels.numerics.arrays import AnyArray
from keplink_jax.kernels.numerics.lanes import select_rows
from keplink_jax.kernels.numerics.roots import solver_named
from keplink_jax.kernels.stages.pairs import worth_refining


class AllRoots(NamedTuple):
    root: Root  # (lanes, slots, n): polished where valid, and else as the polynomial gave it
    valid: Bool[AnyArray, "lanes slots"]
    hopeful: Bool[AnyArray, "lanes slots"]  # worth refining, valid or not
    status: Int[AnyArray, "lanes"]


class PaperVerdict(NamedTuple):
    chi2: Float[AnyArray, "lanes"]
    orbit: Orbit


class Preliminary(NamedTuple):
    solutions: Solutions
    orbits: Orbit  # (lanes, slots, n)


def _link(atts: Sequence[Attributable], method: str) -> Solutions:
    return link2(*atts, method=method) if len(atts) == 2 else link3(*atts, method=method)


def all_roots(*, atts: Sequence[Attributable], method: str) -> AllRoots:
    solutions, sights = _link(atts, method), [sight_of(att) for att in atts]
    candidates = link2_candidates if len(atts) == 2 else link3_candidates
    found = candidates(sights, solver_named(method))
    rough = Root(rho=jnp.stack(found.rho).T, rho_dot=jnp.stack(found.rho_dot).T)
    return AllRoots(
        root=select_rows(solutions.valid, Root(solutions.rho, solutions.rho_dot), rough),
        valid=solutions.valid,
        hopeful=worth_refining(found, sights).T,
        status=solutions.status,
    )


def paper_verdict(*, atts: Sequence[Attributable], root: Root) -> PaperVerdict:
    """The compatibility test of one root in each lane."""
    found = jax.vmap(compatibility_at)(atts, root)
    return PaperVerdict(found.chi2, found.orbit)


def preliminary(*, atts: Sequence[Attributable]) -> Preliminary:
    solutions = _link(atts, "bracket")
    return Preliminary(solutions, preliminary_orbits(atts, solutions))
