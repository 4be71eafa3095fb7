"""The one measure of evidence that some tracklets are one object: the statistic behind `log_odds`.

A good chi-square is not enough, since three nights and one tracklet years away often fit by chance.
So ask how many objects one would expect to fit a set P of tracklets. By Laplace's approximation,

    log Z(P) = log f + (n / 2) log(2 pi) - log det R - chi2 / 2

for n unknowns. R is the triangular factor of P's whitened derivatives, chi2 is P's least
chi-square, and f is the number of objects per unit of the unknowns there, which `prior.py` gives.
The log odds that A and B are one object rather than two are then

    log Z(A + B) - log Z(A) - log Z(B).

`arcs.py` takes this for a conic through attributables, and `splits.py` for an n-body orbit through
detections. Where A fixes an orbit and B is one tracklet, it becomes the Gaussian density of B about
A's forecast, over the density of unrelated tracklets like B. That is how forecasts are judged.
"""

import math

import numpy as np
from jaxtyping import Float

from keplink_jax.kernels.constants import TWO_PI
from keplink_jax.kernels.numerics.arrays import Numbers
from keplink_jax.kernels.numerics.sphere import dot


def log_laplace(chi2: Numbers, log_det: Numbers, unknowns: int) -> Numbers:
    """log Z less log f, given log det R."""
    return unknowns / 2 * math.log(TWO_PI) - log_det - chi2 / 2


def log_gaussian(
    miss: Float[np.ndarray, "n k"], covariance: Float[np.ndarray, "n k k"]
) -> tuple[Float[np.ndarray, "n"], Float[np.ndarray, "n"]]:
    """The log density of each miss from a forecast, and its chi-square. On the host."""
    sigma = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))  # places and rates differ widely
    white, correlation = miss / sigma, covariance / sigma[:, :, None] / sigma[:, None]
    chi2 = dot(white, np.linalg.solve(correlation, white[..., None])[..., 0])
    log_det = np.linalg.slogdet(correlation).logabsdet / 2 + np.log(sigma).sum(axis=1)
    return log_laplace(chi2, log_det, -miss.shape[1]), chi2
