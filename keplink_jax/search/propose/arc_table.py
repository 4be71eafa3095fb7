"""What the index and Link2 need to know of each short arc, in the forms that their kernels take."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from keplink_jax.data.tracklets import TrackletTable, pack_attributables
from keplink_jax.kernels.dynamics.elements import ecliptic_state
from keplink_jax.kernels.dynamics.state import POSITION
from keplink_jax.kernels.gronchi.attributable import DEC, DEC_RATE, RA_RATE
from keplink_jax.kernels.numerics.sphere import length
from keplink_jax.kernels.stages.index.draws import ArcGaussian
from keplink_jax.kernels.stages.index.queries import GAUSS, LAST, NEXT, IndexedArcs
from keplink_jax.kernels.stages.seeds import EAST_RATE, INVERSE_DISTANCE, NORTH_RATE, RADIAL_RATE
from keplink_jax.orbits.two_body import Starts, fit_two_body
from keplink_jax.search.propose.short_arcs import ShortArcs

_UNKNOWNS = [INVERSE_DISTANCE, RADIAL_RATE, EAST_RATE, NORTH_RATE]
_OPEN, _SKY = slice(0, 2), slice(2, 4)  # among those
_RATES = slice(RA_RATE, DEC_RATE + 1)
_ITERATIONS = 4  # each arc starts from an orbit that fits it
_ARCS_AT_ONCE = 1 << 15  # bounds the memory for their fits
# Of 1 / rho, and of the circular speed. An arc that is surer could slip between the draws.
_LEAST_DISTANCE_SIGMA, _LEAST_SPEED_SIGMA = 0.03, 0.05
_RATE_MARGIN = 1.5  # on the sigmas of an arc's rate, which a linear covariance understates
# au/day by which the planets may change a velocity over years: a thousandth of it. An arc's rate
# is sharp enough to show that, and without this Link2 loses one true pair of arcs in twelve.
_PLANETS_KICK = 2e-5


class ArcColumns(NamedTuple):
    """As the stages take them."""

    arcs: IndexedArcs
    packed: np.ndarray  # the head's row, with the rate that the whole arc gives it
    gaussians: ArcGaussian


class _Gaussians(NamedTuple):
    """Over the unknowns above, in au and days."""

    mean: Float[np.ndarray, "n 4"]
    lower: Float[np.ndarray, "n 4 4"]  # the triangular factor of the covariance
    evidence: Float[np.ndarray, "n"]


def _triangular(factor: Float[np.ndarray, "n k more"]) -> Float[np.ndarray, "n k k"]:
    """The lower triangle that is a factor of the same covariance."""
    return np.asarray(np.linalg.qr(factor.mT, "r")).mT


def _fit(tracklets: TrackletTable, arcs: ShortArcs, size: int, iterations: int) -> _Gaussians:
    parts = [_Gaussians(np.zeros((0, 4)), np.zeros((0, 4, 4)), np.zeros(0))]
    for start in range(0, len(arcs), _ARCS_AT_ONCE):
        some = arcs[start : start + _ARCS_AT_ONCE]
        members = some.members[:, :size].astype(np.int64)
        starts = Starts(members, some.rho.astype(float), some.velocity.astype(float))
        fit = fit_two_body(tracklets, starts, iterations=iterations)
        lower = _triangular(np.nan_to_num(fit.free_factor[:, _UNKNOWNS]))
        mean, evidence = np.asarray(fit.free[:, _UNKNOWNS]), np.asarray(fit.log_evidence)
        parts.append(_Gaussians(mean, lower, evidence))
    return _Gaussians._make(map(np.concatenate, zip(*parts, strict=True)))


def _in_ecliptic(vectors: Float[np.ndarray, "... 3"]) -> Float[np.ndarray, "... 3"]:
    """From the ICRF, and in single precision."""
    return (vectors @ ecliptic_state(np.eye(6))[POSITION, POSITION]).astype(np.float32)


class ArcTable:
    def __init__(self, tracklets: TrackletTable, arcs: ShortArcs) -> None:
        self.tracklets, self.arcs = tracklets, arcs
        self.epoch, self.size = tracklets.epoch[arcs.head], arcs.size
        self.middle = tracklets.epoch[len(tracklets) // 2]

        joined = np.flatnonzero(self.size > 1)
        fits = _fit(tracklets, arcs[joined], size=3, iterations=_ITERATIONS)
        spread = np.abs(np.diagonal(fits.lower, axis1=1, axis2=2))
        sound = np.isfinite(fits.evidence) & (fits.mean[:, 0] > 0) & (spread > 0).all(axis=1)
        # One whose fit fails is known by its head alone.
        self._joined, self._fits = joined[sound], _Gaussians._make(field[sound] for field in fits)

    def __len__(self) -> int:
        return len(self.arcs)

    def columns(self) -> ArcColumns:
        """They are large, and only the device keeps them."""
        tracklets, head, own = self.tracklets, self.arcs.head, self._gaussians()
        # In the order of `stages.index.ArcAstrometry`.
        columns = [own.time, own.observer, own.observer_velocity, own.sight]
        columns += [_in_ecliptic(tracklets.rate[head] / GAUSS), tracklets.rate_sigma[head] / GAUSS]
        astrometry = np.column_stack(columns).astype(np.float32)
        indexed = IndexedArcs(self.arcs.members, self.size, own.time, astrometry)
        return ArcColumns(indexed, self._packed(), own)

    def log_density(self) -> Float[np.ndarray, "tracklets"]:
        """As `TrackletTable.log_density`, but given the members before it in a sure arc.

        That such an arc hangs together is then no evidence for what it is linked to.
        """
        sure = self.arcs[self._joined].sure
        arcs, whole = self.arcs[self._joined[sure]], self._fits.evidence[sure]
        log_density, three = self.tracklets.log_density.copy(), arcs.size == 3
        first_two = _fit(self.tracklets, arcs[three], size=2, iterations=1).evidence
        log_density[arcs.members[:, NEXT]] = whole
        log_density[arcs.members[three, NEXT]] = first_two
        log_density[arcs.members[three, LAST]] = whole[three] - first_two
        return log_density

    def _packed(self) -> np.ndarray:
        head, joined, fits = self.arcs.head, self._joined, self._fits
        own = self.tracklets.attributables[head]
        angles, covariance = np.array(own.angles), np.array(own.covariance)
        scale = np.column_stack([1 / np.cos(angles[joined, DEC]), np.ones(len(joined))])
        factor = _RATE_MARGIN * scale[..., None] * fits.lower[:, _SKY]
        kick = _PLANETS_KICK * fits.mean[:, :1, None] * scale[..., None] * np.eye(2)
        angles[joined, _RATES] = scale * fits.mean[:, _SKY]
        covariance[joined, _RATES, _RATES] = factor @ factor.mT + kick**2
        sharper = replace(own, angles=angles, covariance=covariance)
        return pack_attributables(sharper)

    def _gaussians(self) -> ArcGaussian:
        joined, fits = self._joined, self._fits
        tracklets, head, count = self.tracklets, self.arcs.head, len(self)
        axes = _in_ecliptic(tracklets.axes(head).across)
        scale = np.column_stack([np.cos(tracklets.attributables.angles[head, DEC]), np.ones(count)])
        rate = scale * tracklets.attributables.angles[head, _RATES] / GAUSS
        covariance = tracklets.attributables.covariance[head, _RATES, _RATES]
        noise = scale[..., None] * np.linalg.cholesky(covariance) / GAUSS
        centre, whitening, slopes = np.zeros((count, 2)), *np.zeros((2, count, 2, 2))

        unit = np.array([1.0, GAUSS, GAUSS, GAUSS])
        mean, lower = fits.mean / unit, fits.lower / unit[:, None]
        centre[joined], rate[joined] = mean[:, _OPEN], mean[:, _SKY]
        noise[joined], open_lower = lower[:, _SKY, _SKY], lower[:, _OPEN, _OPEN]
        slopes[joined] = lower[:, _SKY, _OPEN] @ np.linalg.inv(open_lower)
        nearness, own = mean[:, 0], head[joined]
        position = tracklets.observer[own] + tracklets.sight[own] / nearness[:, None]
        least_speed = _LEAST_SPEED_SIGMA * length(position) ** -0.5
        least = np.column_stack(np.broadcast_arrays(_LEAST_DISTANCE_SIGMA, least_speed))
        floor = (nearness[:, None] * least)[..., None] * np.eye(2)
        widened = _triangular(np.concatenate([open_lower, floor], axis=2))
        whitening[joined] = np.linalg.inv(widened)
        return ArcGaussian(
            sight=_in_ecliptic(tracklets.sight[head]),
            observer=_in_ecliptic(tracklets.observer[head]),
            observer_velocity=_in_ecliptic(tracklets.observer_velocity[head] / GAUSS),
            time=(GAUSS * (self.epoch - self.middle)).astype(np.float32),
            open_centre=centre.astype(np.float32),
            open_whitening=whitening.astype(np.float32),
            rate=np.einsum("nk,nki->ni", rate, axes).astype(np.float32),
            rate_slopes=(slopes.mT @ axes).astype(np.float32),
            rate_noise=(noise.mT @ axes).astype(np.float32),
        )
