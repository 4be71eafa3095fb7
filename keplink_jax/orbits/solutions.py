"""Every solution for given pairs or triplets of tracklets, with the verdict on each."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from scipy.linalg import hadamard

from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.dynamics.light_time import light_time
from keplink_jax.kernels.dynamics.state import VELOCITY, Orbit
from keplink_jax.kernels.fits.refinement import refine_pairs
from keplink_jax.kernels.gronchi.attributable import Attributable
from keplink_jax.kernels.gronchi.solutions import Root
from keplink_jax.kernels.numerics.arrays import AnyArray
from keplink_jax.kernels.stages.motion import chord_applies
from keplink_jax.kernels.stages.solutions import AllRoots, all_roots, paper_verdict
from keplink_jax.kernels.status import Status
from keplink_jax.kernels.thresholds import ACCEPT_CHI2, NEAREST_AU, SHORT_GAP_DAYS
from keplink_jax.orbits.pairs import chord_orbits
from keplink_jax.orbits.thresholds import (
    DISPLACED_CHI2,
    DISPLACED_SIGMAS,
    SCAN_CHI2,
    TRIPLET_PRIOR_WEIGHT,
)
from keplink_jax.orbits.two_body import Starts, fit_two_body
from keplink_jax.runtime.groups import best_in_group
from keplink_jax.runtime.rows import Rows
from keplink_jax.runtime.tiles import Tiled, looked_up

_SOLVERS = {
    "bracket": Tiled(all_roots, lanes=512, static={"method": "bracket"}),
    "eig": Tiled(all_roots, lanes=64, static={"method": "eig"}),
}
_PAPER_VERDICT = Tiled(paper_verdict, lanes=128)
_REFINE_PAIRS = Tiled(refine_pairs, lanes=256)
_TRIPLET_ITERATIONS = 10  # a root of Link3 is a rougher start than two pairs that agree
_FIRST, _MIDDLE = range(2)
_DISPLACEMENTS = np.vstack([hadamard(4), -hadamard(4)])  # of a pair's four rates, in all ways alike


@dataclass
class SolutionRows(Rows):
    """Arrays over the members have the shape (n, 2) or (n, 3)."""

    group: Int[np.ndarray, "n"]  # which pair or triplet
    origin: Shaped[np.ndarray, "n"]  # "root", "near root", "distance scan" or "pair"
    rho: Float[np.ndarray, "n members"]  # au; the root's own, if there is one
    rho_dot: Float[np.ndarray, "n members"]  # au/day; NaN without a root
    compatibility: Float[np.ndarray, "n"]  # the paper's chi-square; likewise
    chi2: Float[np.ndarray, "n"]
    accepted: Bool[np.ndarray, "n"]
    refined_rho: Float[np.ndarray, "n members"]
    state: Float[np.ndarray, "n 6"]
    epoch: Float[np.ndarray, "n"]

    @classmethod
    def refined(
        cls, *, group: np.ndarray, origin: str, chi2: AnyArray, rho: AnyArray, orbit: Orbit
    ) -> "SolutionRows":
        chi2, rho = np.where(np.isfinite(chi2), chi2, np.inf), np.asarray(rho)
        return cls(
            group=group,
            origin=np.full(len(rho), origin, object),
            rho=rho.copy(),
            rho_dot=np.full(rho.shape, np.nan),
            compatibility=np.full(len(rho), np.nan),
            chi2=chi2,
            accepted=(chi2 < ACCEPT_CHI2[rho.shape[1]]) & (rho > NEAREST_AU).all(axis=1),
            refined_rho=rho,
            state=np.asarray(orbit.state),
            epoch=np.asarray(orbit.epoch),
        )

    @classmethod
    def none(cls, size: int) -> "SolutionRows":
        return cls.refined(
            group=np.zeros(0, np.int64),
            origin="",
            chi2=np.zeros(0),
            rho=np.zeros((0, size)),
            orbit=Orbit(np.zeros((0, 6)), np.zeros(0)),
        )


class Listing(NamedTuple):
    rows: SolutionRows
    status: Int[np.ndarray, "groups"]


def _attributables(tracklets: TrackletTable, members: np.ndarray) -> list[Attributable]:
    return [looked_up(tracklets.attributables, index) for index in members.T]


def _three_arc(
    tracklets: TrackletTable, starts: Starts, *, anchor: np.ndarray, group: np.ndarray, origin: str
) -> SolutionRows:
    """The triplets are in their own order, and each guess is at its member number `anchor`."""
    lanes, order = np.arange(len(starts))[:, None], (anchor[:, None] + np.arange(3)) % 3
    turned = Starts(starts.members[lanes, order], starts.rho, starts.velocity)
    fit = fit_two_body(
        tracklets, turned, iterations=_TRIPLET_ITERATIONS, prior_weight=TRIPLET_PRIOR_WEIGHT
    )
    return SolutionRows.refined(
        group=group,
        origin=origin,
        chi2=fit.chi2,
        rho=fit.distance[lanes, np.argsort(order, axis=1)],
        orbit=Orbit(fit.state, tracklets.epoch[turned.anchor]),
    )


def _all_roots(tracklets: TrackletTable, members: np.ndarray, method: str) -> AllRoots:
    """The reference solver takes over wherever the fast one did not converge."""
    found = _SOLVERS[method](atts=_attributables(tracklets, members))
    again = np.flatnonzero(found.status == Status.NOT_CONVERGED)
    if method != "eig" and len(again):
        better = _SOLVERS["eig"](atts=_attributables(tracklets, members[again]))
        for whole, part in zip(jax.tree.leaves(found), jax.tree.leaves(better), strict=True):
            whole[again] = part
    return found


def _refine_roots(
    tracklets: TrackletTable, members: np.ndarray, root: Root, group: np.ndarray
) -> SolutionRows:
    if members.shape[1] == 2:
        refined = _REFINE_PAIRS(atts=_attributables(tracklets, members), root=root)
        return SolutionRows.refined(
            group=group, origin="near root", chi2=refined.chi2, rho=refined.rho, orbit=refined.orbit
        )
    middle, (rho, rho_dot) = members[:, _MIDDLE], (np.asarray(part[:, _MIDDLE]) for part in root)
    velocity = tracklets.observer_velocity[middle] + tracklets.sight[middle] * rho_dot[:, None]
    starts = Starts(members, rho, velocity + tracklets.rate[middle] * rho[:, None])
    anchor = np.full_like(group, _MIDDLE)
    return _three_arc(tracklets, starts, anchor=anchor, group=group, origin="near root")


def _from_roots(tracklets: TrackletTable, members: np.ndarray, method: str) -> Listing:
    found = _all_roots(tracklets, members, method)
    status, (group, slot) = np.asarray(found.status), np.nonzero(found.valid | found.hopeful)
    if not len(group):
        return Listing(SolutionRows.none(members.shape[1]), status)
    root = Root._make(part[group, slot] for part in found.root)
    rows = _refine_roots(tracklets, members[group], root=root, group=group)
    valid = np.flatnonzero(found.valid[group, slot])
    if len(valid):
        root = Root._make(part[valid] for part in root)
        verdict = _PAPER_VERDICT(atts=_attributables(tracklets, members[group[valid]]), root=root)
        rows.origin[valid], rows.compatibility[valid] = "root", verdict.chi2
        rows.rho[valid], rows.rho_dot[valid] = root
        # Where the refinement is refused, the row shows the root's own orbit.
        refused = ~rows.accepted[valid]
        rows.state[valid[refused]] = verdict.orbit.state[refused]
        rows.epoch[valid[refused]] = verdict.orbit.epoch[refused]
    return Listing(rows, status)


def _from_displaced_roots(
    tracklets: TrackletTable, pairs: Int[np.ndarray, "n 2"], method: str
) -> SolutionRows:
    """Noise in the rates can take a root far away. Others within their errors bring it back."""
    atts, found = [tracklets.attributables[end] for end in pairs.T], [SolutionRows.none(2)]
    sigmas = [np.sqrt(np.diagonal(att.covariance, axis1=1, axis2=2)) for att in atts]
    for shifts in DISPLACED_SIGMAS * _DISPLACEMENTS.reshape(-1, 2, 2):
        moved = [
            replace(att, angles=att.angles + sigma * np.append([0, 0], shift))
            for att, sigma, shift in zip(atts, sigmas, shifts, strict=True)
        ]
        roots = _SOLVERS[method](atts=moved)
        group, slot = np.nonzero(roots.valid | roots.hopeful)
        if len(group):
            root = Root._make(part[group, slot] for part in roots.root)
            rows = _refine_roots(tracklets, pairs[group], root=root, group=group)
            found.append(rows[rows.chi2 < DISPLACED_CHI2])
    return SolutionRows.concatenate(found)


def _from_scan(tracklets: TrackletTable, pairs: Int[np.ndarray, "n 2"]) -> SolutionRows:
    gap = np.ptp(tracklets.epoch[pairs], axis=1)
    applies, long = gap > 0, gap > SHORT_GAP_DAYS
    applies[long] = chord_applies(*map(tracklets.motion, pairs[long].T))
    asked = np.flatnonzero(applies)
    orbits, pair = chord_orbits(tracklets, pairs[asked], gate=SCAN_CHI2)
    first, rho = orbits.first, orbits.first_rho
    position = tracklets.observer[first] + tracklets.sight[first] * rho[:, None]
    state = np.hstack([position, orbits.first_velocity])
    return SolutionRows.refined(
        group=asked[pair],
        origin="distance scan",
        chi2=orbits.chi2.astype(float),
        rho=orbits.rho,
        orbit=Orbit(state, tracklets.epoch[first] - light_time(rho)),
    )


def _from_pairs(tracklets: TrackletTable, triplets: np.ndarray, method: str) -> SolutionRows:
    """Noise, or nearly coplanar lines of sight, can leave Link3 with no root near the orbit."""
    pairs = np.stack([triplets, np.roll(triplets, -1, axis=1)], axis=-1).reshape(-1, 2)
    from_roots = _from_roots(tracklets, pairs, method).rows
    found = SolutionRows.concatenate([from_roots, _from_scan(tracklets, pairs)])
    found = found[found.accepted]
    if not len(found):
        return SolutionRows.none(3)
    group, anchor = np.divmod(found.group, 3)
    starts = Starts(triplets[group], found.refined_rho[:, _FIRST], found.state[:, VELOCITY])
    return _three_arc(tracklets, starts, anchor=anchor, group=group, origin="pair")


def list_solutions(
    tracklets: TrackletTable, members: Int[np.ndarray, "groups size"], method: str
) -> Listing:
    """Rows sorted by group and chi-square.

    Every valid root has a row. If none leads to an accepted orbit, so has the best accepted orbit
    from other starting points.
    """
    rows, status = _from_roots(tracklets, members, method)
    is_root = rows.origin == "root"
    moving = np.flatnonzero(tracklets.has_rate[members].all(axis=1))
    unsolved = np.setdiff1d(moving, rows.group[is_root & rows.accepted])
    extra = rows[~is_root & np.isin(rows.group, unsolved)]
    if len(unsolved):
        if members.shape[1] == 2:
            displaced = _from_displaced_roots(tracklets, members[unsolved], method)
            more = SolutionRows.concatenate([_from_scan(tracklets, members[unsolved]), displaced])
        else:
            more = _from_pairs(tracklets, members[unsolved], method)
        more.group = unsolved[more.group]
        extra = SolutionRows.concatenate([extra, more])
    extra = extra[extra.accepted]
    rows = SolutionRows.concatenate([rows[is_root], extra[best_in_group(extra.group, extra.chi2)]])
    return Listing(rows[np.lexsort((rows.chi2, rows.group))], status)
