"""From pairs of tracklets to the orbits that join them."""

from dataclasses import dataclass

import numpy as np

from keplink_jax.kernels import screen
from keplink_jax.rows import Rows, ranges
from keplink_jax.search.catalog import Catalog
from keplink_jax.search.tiles import Lookup, Tiled

PAIR_CHI2 = 16.0
_FLOAT32_CHI2 = 60.0  # the single-precision screen only has to say which pairs to redo
CONICS = Tiled(screen.screen_conics, 8192, common=1)
CHORDS = Tiled(screen.screen_chords, 128)


@dataclass
class Edges(Rows):
    """Orbits through two tracklets. A pair may have several."""

    ends: np.ndarray  # (n, 2) catalog indices
    chi2: np.ndarray
    rho: np.ndarray  # (n, 2)
    velocity: np.ndarray  # (n, 2, 3)

    @classmethod
    def of(cls, first: np.ndarray, second: np.ndarray, values: np.ndarray) -> "Edges":
        ends = np.stack([first, second], axis=-1).astype(np.int32)
        return cls(ends, values[:, 0].astype(np.float32), values[:, 1:3], values[:, 3:].reshape(-1, 2, 3))

    @classmethod
    def none(cls) -> "Edges":
        return cls.of(np.zeros(0), np.zeros(0), np.zeros((0, 9)))

    def reversed(self) -> "Edges":
        return Edges(self.ends[:, ::-1], self.chi2, self.rho[:, ::-1], self.velocity[:, ::-1])

    def distinct(self) -> "Edges":
        """Several starting points often lead to one orbit."""
        found = self[np.lexsort((self.chi2, self.rho[:, 0], self.ends[:, 1], self.ends[:, 0]))]
        speed = np.linalg.norm(found.velocity[1:, 0], axis=-1)
        same = (np.diff(found.ends, axis=0) == 0).all(axis=1) & (np.diff(np.log(found.rho[:, 0])) < 0.005)
        same &= np.linalg.norm(np.diff(found.velocity[:, 0], axis=0), axis=-1) < 0.01 * speed
        return found[np.append(True, ~same)[: len(found)]]


def _screen(table: np.ndarray, first: np.ndarray, second: np.ndarray, gate: float, share: int = 1) -> Edges:
    """With 1 / `share` of each tile's lanes in use. Tiles with more survivors than room are done again, thinner."""
    lanes = CONICS.lanes
    used = lanes // share
    tile, lane = np.divmod(np.arange(-(-len(first) // used) * lanes), lanes)
    pair = tile * used + lane
    live, pair = (lane < used) & (pair < len(first)), np.minimum(pair, len(first) - 1)
    out = CONICS.padded(table.dtype.type(gate), Lookup(table, first[pair]), Lookup(table, second[pair]), live)
    tiles, room = tile[-1] + 1, len(out.lane) // len(out.kept)
    crowded = out.load[:tiles] > 1
    count = np.where(crowded, 0, out.kept[:tiles])
    rows = ranges(np.arange(tiles) * room, count)
    kept = rows // room * used + out.lane[rows]
    edges = Edges.of(first[kept], second[kept], out.values[rows].astype(float))
    if not crowded.any():
        return edges
    again = pair[live & crowded[tile]]
    thinner = share * int(np.ceil(1.2 * out.load[:tiles].max()))
    return Edges.concatenate([edges, _screen(table, first[again], second[again], gate, thinner)])


def conic_edges(catalog: Catalog, pairs: np.ndarray, gate: float = PAIR_CHI2, float32: bool = False) -> Edges:
    """By Link2 and the two-arc refinement."""
    first, second = pairs.T
    if float32 and len(first):
        first, second = np.unique(
            _screen(catalog.table.astype(np.float32), first, second, _FLOAT32_CHI2).ends, axis=0
        ).T
    return _screen(catalog.table, first, second, gate) if len(first) else Edges.none()


def chord_edges(catalog: Catalog, pairs: np.ndarray, gate: float = PAIR_CHI2) -> tuple[Edges, np.ndarray]:
    """By a scan in distance, for pairs that span a small part of an orbit. Also which pair each edge is from."""
    first, second = pairs.T
    if not len(first):
        return Edges.none(), first
    values = CHORDS(catalog.rows(first), catalog.rows(second))
    pair, slot = np.nonzero(values[..., 0] < gate)
    return Edges.of(first[pair], second[pair], values[pair, slot]), pair
