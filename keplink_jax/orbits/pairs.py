"""From pairs of tracklets to the orbits that join them."""

from dataclasses import dataclass
from enum import Flag, auto
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.lists.buffers import Buffer
from keplink_jax.kernels.numerics.arrays import AnyArray
from keplink_jax.kernels.stages import capacities, pair_lists
from keplink_jax.kernels.stages.pair_lists import FIRST, SECOND, Pairs, SolvedPair
from keplink_jax.kernels.stages.pairs import PairFits
from keplink_jax.orbits.thresholds import FLOAT32_CHI2
from keplink_jax.runtime.lists import ListStep, fetch, in_batches, send
from keplink_jax.runtime.rows import Rows
from keplink_jax.runtime.steps import Step

_WANTED = Step(pair_lists.wanted_pairs)
_CONICS = ListStep(
    pair_lists.solve_conics, sized_by="wanted", static=("kind", "precision"), donated=("found",)
)
_CHORDS = ListStep(pair_lists.solve_chords, sized_by="wanted", donated=("found",))
_SCREENED = Step(pair_lists.screened)
_DISTINCT = Step(pair_lists.distinct_orbits)
_ANY_DISTANCE = (0.0, np.inf)


class PairSolver(Flag):
    """To solve the pairs of a list that ask for it. Each is a kernel of its own to compile."""

    DOUBLE = auto()  # Link2 and the two-arc refinement
    SINGLE = auto()  # the same in single precision
    SCAN = auto()  # the distance scan, for pairs that span a small part of an orbit


@dataclass
class PairOrbits(Rows):
    """Orbits through two tracklets. A pair may have several."""

    ends: Int[np.ndarray, "n 2"]
    chi2: Float[np.ndarray, "n"]
    rho: Float[np.ndarray, "n 2"]  # au
    velocity: Float[np.ndarray, "n 2 3"]  # heliocentric, au/day

    @classmethod
    def of(cls, ends: Int[AnyArray, "n 2"], fits: PairFits) -> "PairOrbits":
        return cls(
            ends=np.asarray(ends, np.int32),
            chi2=np.asarray(fits.chi2, np.float32),
            rho=np.asarray(fits.rho, float),
            velocity=np.asarray(fits.velocity, float),
        )

    @classmethod
    def none(cls) -> "PairOrbits":
        fits = PairFits(chi2=np.zeros(0), rho=np.zeros((0, 2)), velocity=np.zeros((0, 2, 3)))
        return cls.of(np.zeros((0, 2), int), fits)

    @property
    def first(self) -> Int[np.ndarray, "n"]:
        return self.ends[:, FIRST]

    @property
    def second(self) -> Int[np.ndarray, "n"]:
        return self.ends[:, SECOND]

    @property
    def first_rho(self) -> Float[np.ndarray, "n"]:
        return self.rho[:, FIRST]

    @property
    def first_velocity(self) -> Float[np.ndarray, "n 3"]:
        return self.velocity[:, FIRST]

    def reversed(self) -> "PairOrbits":
        return PairOrbits(self.ends[:, ::-1], self.chi2, self.rho[:, ::-1], self.velocity[:, ::-1])


class Scanned(NamedTuple):
    orbits: PairOrbits
    pair: Int[np.ndarray, "n"]  # which of the given pairs each is from


def solve_pairs(
    packed: np.ndarray,
    pairs: Buffer[Pairs],
    solvers: PairSolver,
    *,
    gate: float,
    reach: tuple[float, float] = _ANY_DISTANCE,
    kind: str = "any",
    float32_screen: bool = False,
    speed_scale: float = 1.0,
) -> Buffer[SolvedPair]:
    """Their distinct orbits with a chi-square below `gate` and distances (au) within `reach`.

    All is on the device, the table of `packed` rows too. `kind` is a key of `TILE_CAPACITIES`.
    With `float32_screen`, only pairs that pass a loose gate in single precision get double.
    `speed_scale` is that of the distance scan's prior.
    """
    by_link2 = partial(_CONICS, packed=packed, pairs=pairs, kind=kind)
    (double, single, scan), found = _WANTED(pairs=pairs)
    if PairSolver.DOUBLE in solvers:
        if float32_screen:
            rough = by_link2(found=found, wanted=double, precision="single", gate=FLOAT32_CHI2)
            double, found = _SCREENED(pairs=pairs, rough=rough)
        found = by_link2(found=found, wanted=double, precision="double", gate=gate)
    if PairSolver.SINGLE in solvers:
        found = by_link2(found=found, wanted=single, precision="single", gate=gate)
    if PairSolver.SCAN in solvers:
        found = _CHORDS(
            found=found, packed=packed, pairs=pairs, wanted=scan, gate=gate, speed_scale=speed_scale
        )
    return _DISTINCT(found=found, reach=np.array(reach, float))


def _solve_given(
    tracklets: TrackletTable,
    pairs: np.ndarray,
    solvers: PairSolver,
    gate: float,
    float32: bool = False,
) -> Scanned:
    """In the order of the pairs."""
    if not len(pairs):
        return Scanned(PairOrbits.none(), np.zeros(0, np.int64))
    packed = tracklets.device_rows

    def solve(which: np.ndarray, scale: int) -> SolvedPair:
        asked = np.ones(len(which), bool)
        given = send(Pairs(pairs[which], asked, single=asked, scan=asked), scale * capacities.PAIRS)
        found = fetch(solve_pairs(packed, given, solvers, gate=gate, float32_screen=float32))
        return found._replace(pair=which[found.pair])

    parts = in_batches(solve, len(pairs), most=capacities.PAIRS)
    found = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    order = np.argsort(found.pair, kind="stable")
    return Scanned(PairOrbits.of(found.ends, found.fits)[order], found.pair[order])


def conic_orbits(
    tracklets: TrackletTable, pairs: Int[np.ndarray, "n 2"], *, gate: float, float32: bool = False
) -> PairOrbits:
    """By Link2 and the two-arc refinement: those with a chi-square below `gate`."""
    return _solve_given(tracklets, pairs, PairSolver.DOUBLE, gate, float32).orbits


def chord_orbits(
    tracklets: TrackletTable, pairs: Int[np.ndarray, "n 2"], *, gate: float
) -> Scanned:
    """The same by the distance scan."""
    return _solve_given(tracklets, pairs, PairSolver.SCAN, gate)
