"""The numbers by which a final fit weighs, leaves out, adds a force and doubts itself."""

import numpy as np

from keplink_jax.astrometry.non_gravitational import ForceModel
from keplink_jax.kernels.constants import ARCSEC, DAY_S

# --- Forces
# au/day^2. For each model, the places of its unknowns after the state, and the widths of their
# priors. These are the largest values known: of Yarkovsky on a boulder, of sunlight on a spent
# rocket, and of a long-period comet's jets. They only steady a fit that the data leave open.
PRIORS: dict[ForceModel, dict[int, float]] = {
    ForceModel.GRAVITY: {},
    ForceModel.A2: {1: 1e-11},
    ForceModel.AREA: {0: 1e-8, 1: 1e-10},
    ForceModel.COMET: {2: 3e-7, 3: 1e-7, 4: 1e-7},
}
# The chance that noise alone gains as much as a force must: about four sigma. Jets on what looks
# like an asteroid need seven, since few have them and old astrometry has many small faults.
FALSE_FORCE, FALSE_JETS = 1e-4, 1e-12
# Share of the nights. A force that fits so many fewer than are fitted without it is the wrong one.
MOST_LOST = 0.05

# --- Errors that a station's night shares, beyond those that are stated or assumed
# rad: the sizes that are tried. Their prior is Student's, of 3 dof, in the logarithm. It is centred
# on half the floor that real astrometry needs, since a well-stated error needs nothing added.
NIGHT_SIGMAS = np.geomspace(0.005, 500, 21) * ARCSEC
USUAL_NIGHT_SIGMA, NIGHT_SIGMA_SPREAD = 0.04 * ARCSEC, 1.0
# days/rad. A night that is off by 0.3 arcsec is taken to have a clock that is off by a second.
CLOCK_PER_ANGLE = (1 / DAY_S) / (0.3 * ARCSEC)
# Standard errors by which a station's scatter within nights must exceed its sigmas, to count.
SCATTER_SIGMAS = 3.0
# rad. A coma's centre of light is off the nucleus, by what the aperture and the seeing make of it,
# and no stated error holds that. This is what a night shares of the usual weight of 1 arcsec.
COMA_SIGMA = 0.5 * ARCSEC
# 1/au and au. Nearly all with a period over 200 years that come so near the Sun are comets.
COMET_INVERSE_A, COMET_PERIHELION = 1 / 34, 10.0
# rad: the offset that all stations share for a season. It is that of a body's centre of light, and
# of the bending of light, which is not modelled; or that of a coma towards its tail.
SEASON_SIGMA, COMA_SEASON_SIGMA, LONGEST_SEASON_DAYS = 0.02 * ARCSEC, 0.3 * ARCSEC, 365.0
# Or that of the old star catalogues' frames, as a share of the error of a plate of that time. It
# comes to half an arcsec after 1950, like the error of FK4's equinox, and to one before.
OLD_CATALOGUE_SHARE = 0.2

# --- Outliers
# Of a whole night or an echo, 2 dof at most: to be left out, and to come back. It is five sigma,
# since the errors of nights have longer tails than those within one.
REJECT_NIGHT_CHI2, RECOVER_NIGHT_CHI2 = 25.0, 20.0
# Of the worst chi-square among its like. Lesser offenders wait a round.
SHARE_OF_WORST = 0.5
MOST_ROUNDS = 25

# --- Iterations
# Squared sigmas of a step after which the equations would be the same.
SETTLED_STEP = 0.1
# After the first number the forces and outliers stay as they are, so that nothing flips to and fro.
FREE_ITERATIONS, MOST_ITERATIONS = 10, 16
LONGEST_STEP = 0.3  # of the distance from the observer; no fit is linear beyond

# --- Signs of a wrong model
# Sigmas by which a night must miss to count towards a trend, and the chance of a false trend.
TREND_SIGMAS, FALSE_TREND = 2.5, 1e-3
# Von Mises's, of the angle between two nights' misses in a trend: about 35 degrees.
TREND_CONCENTRATION = 3.0
# rad, and times a night's own error. No catalogue, clock or coma explains more than both.
WORST_NIGHT_SIGMA, WORST_NIGHT_RATIO = 1.0 * ARCSEC, 3.0
