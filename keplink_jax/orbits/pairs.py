"""From pairs of tracklets to the orbits that join them."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from keplink_jax.kernels.stages.pairs import ConicTile, PairFits, solve_chords, solve_conics
from keplink_jax.orbits.thresholds import FLOAT32_CHI2, SAME_DISTANCE, SAME_VELOCITY
from keplink_jax.runtime.groups import ranges
from keplink_jax.runtime.rows import Rows
from keplink_jax.runtime.tiles import Lookup, Tiled

CONICS = Tiled(solve_conics, lanes=8192, common=("gate",))
_CHOSEN_CONICS = Tiled(solve_conics, lanes=8192, common=("gate",), static={"kind": "chosen"})
_CHORDS = Tiled(solve_chords, lanes=128)
_THINNING_MARGIN = 1.2  # of a crowded tile's load, since the survivors are not spread evenly
_FIRST, _SECOND = range(2)


@dataclass
class PairOrbits(Rows):
    """Orbits through two tracklets. A pair may have several. Checkpoints store these columns."""

    ends: Int[np.ndarray, "n 2"]
    chi2: Float[np.ndarray, "n"]
    rho: Float[np.ndarray, "n 2"]  # au
    velocity: Float[np.ndarray, "n 2 3"]  # heliocentric, au/day

    @classmethod
    def of(cls, ends: Int[np.ndarray, "n 2"], fits: PairFits) -> "PairOrbits":
        return cls(
            ends=ends.astype(np.int32),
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
        return self.ends[:, _FIRST]

    @property
    def second(self) -> Int[np.ndarray, "n"]:
        return self.ends[:, _SECOND]

    @property
    def first_rho(self) -> Float[np.ndarray, "n"]:
        return self.rho[:, _FIRST]

    @property
    def first_velocity(self) -> Float[np.ndarray, "n 3"]:
        return self.velocity[:, _FIRST]

    def reversed(self) -> "PairOrbits":
        return PairOrbits(
            ends=self.ends[:, ::-1],
            chi2=self.chi2,
            rho=self.rho[:, ::-1],
            velocity=self.velocity[:, ::-1],
        )

    def distinct(self) -> "PairOrbits":
        """Several starting points often lead to one orbit."""
        found = self[np.lexsort((self.chi2, self.first_rho, self.second, self.first))]
        speed = np.linalg.norm(found.first_velocity[1:], axis=-1)
        change = np.linalg.norm(np.diff(found.first_velocity, axis=0), axis=-1)
        same = (np.diff(found.ends, axis=0) == 0).all(axis=1) & (change < SAME_VELOCITY * speed)
        same &= np.diff(np.log(found.first_rho)) < SAME_DISTANCE
        return found[np.append(True, ~same)[: len(found)]]


class Ends(NamedTuple):
    """The tables of packed rows, as in `TrackletTable`, to which a pair's two numbers refer."""

    first: np.ndarray
    second: np.ndarray

    @classmethod
    def within(cls, packed: np.ndarray) -> "Ends":
        return cls(packed, packed)


class Scanned(NamedTuple):
    orbits: PairOrbits
    pair: Int[np.ndarray, "n"]  # which of the given pairs each is from


def _solve_tiles(
    kernel: Tiled[ConicTile],
    tables: Ends,
    pairs: Int[np.ndarray, "n 2"],
    gate: float,
    thinning: int = 1,
) -> PairOrbits:
    """With one in `thinning` of each tile's lanes in use. A crowded tile is done again, thinner."""
    if not len(pairs):
        return PairOrbits.none()
    used = kernel.lanes // thinning
    tiles = -(-len(pairs) // used)
    tile, lane = np.divmod(np.arange(tiles * kernel.lanes), kernel.lanes)
    pair = tile * used + lane
    live, pair = (lane < used) & (pair < len(pairs)), np.minimum(pair, len(pairs) - 1)
    first, second = map(Lookup, tables, pairs[pair].T)
    found = kernel.padded(gate=tables.first.dtype.type(gate), first=first, second=second, live=live)

    # Several devices may have added tiles of padding.
    room, load = len(found.lane) // len(found.kept), found.load[:tiles]
    crowded = load > 1
    rows = ranges(np.arange(tiles) * room, np.where(crowded, 0, found.kept[:tiles]))
    solved = pairs[rows // room * used + found.lane[rows]]
    orbits = PairOrbits.of(solved, jax.tree.map(lambda leaf: leaf[rows], found.fits))
    if not crowded.any():
        return orbits
    thinner = thinning * int(np.ceil(_THINNING_MARGIN * load.max()))
    again = _solve_tiles(
        kernel, tables, pairs[pair[live & crowded[tile]]], gate=gate, thinning=thinner
    )
    return PairOrbits.concatenate([orbits, again])


def conic_orbits(
    packed: np.ndarray, pairs: Int[np.ndarray, "n 2"], *, gate: float, float32: bool = False
) -> PairOrbits:
    """By Link2 and the two-arc refinement: those with a chi-square below `gate`.

    The pairs are of the rows of `packed`, as in `TrackletTable`.
    """
    if float32:
        rough = _solve_tiles(CONICS, Ends.within(packed.astype(np.float32)), pairs, FLOAT32_CHI2)
        pairs = np.unique(rough.ends, axis=0)
    return _solve_tiles(CONICS, Ends.within(packed), pairs, gate)


def likely_conic_orbits(tables: Ends, pairs: Int[np.ndarray, "n 2"], *, gate: float) -> PairOrbits:
    """The same for pairs of which many will pass, in the precision of the tables."""
    return _solve_tiles(_CHOSEN_CONICS, tables, pairs, gate)


def chord_orbits(tables: Ends, pairs: Int[np.ndarray, "n 2"], *, gate: float) -> Scanned:
    """The same by the distance scan, for pairs that span a small part of an orbit."""
    if not len(pairs):
        return Scanned(PairOrbits.none(), np.zeros(0, np.int64))
    first, second = map(Lookup, tables, pairs.T)
    fits = _CHORDS(first=first, second=second)
    pair, slot = np.nonzero(fits.chi2 < gate)
    passed = jax.tree.map(lambda leaf: leaf[pair, slot], fits)
    return Scanned(PairOrbits.of(pairs[pair], passed), pair)
