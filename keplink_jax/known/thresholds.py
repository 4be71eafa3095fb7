"""The numbers by which a tracklet is given to a catalogued object. Odds are natural logarithms."""

from keplink_jax.kernels.constants import ARCSEC

# --- The first look, on the device
# It takes the errors as so many times as large, and as a share of the state at least so large.
FIRST_WIDENING, FIRST_LEAST_RELATIVE_SIGMA = 3.0, 1e-6
# days that a conic must serve about each stop, for an orbit that can come near the Earth; and the
# most stops that such an orbit gets, however long the input lasts.
NEAR_EPOCH_DAYS, MOST_NEAR_EPOCHS = 2.0, 256

# --- The second, by n-body motion to each tracklet
# Errors are sometimes several times what was expected: each such factor, with its share of cases.
ORBIT_TAILS = ((1.0, 0.9), (4.0, 0.09), (20.0, 0.01))
NOISE_TAILS = ((1.0, 0.95), (3.0, 0.045), (10.0, 0.005))
# rad: star catalogues of other ages, and the bodies that the dynamics leave out.
LEAST_SIGMA = 0.15 * ARCSEC
# Of a miss: what a linear model of it leaves unexplained, besides its bend.
UNEXPLAINED_SHARE = 0.003
# mag: a catalogue's H against one night's magnitude; and the share of cases that may be anything.
MAGNITUDE_SIGMA, WILD_SHARE = 0.6, 0.02

# --- Verdicts
# Probabilities: from the first a tracklet is identified, and from the second it is a possibility.
IDENTIFIED, POSSIBLE = 0.9, 0.1
# An object with a match below these odds has its nights compared, from so many of its best.
DOUBTFUL_ODDS, MOST_SEEDS = 4.0, 8
# What each further night must bring before it counts for the others.
NIGHT_COST = 3.0
# An orbit is corrected if its tracklets' median chi-square, of four numbers, is beyond 1 in 2,000.
WRONG_CHI2 = 20.0

# --- Linkages whose orbit is a catalogued one
# The least sigma of a pole (rad), an eccentricity or log a: what the planets do to a poor orbit.
LEAST_ELEMENT_SIGMA = 3e-4
# Of the pole, the eccentricity and the size: so many catalogued orbits within so much are compared.
# It is what a poor orbit's errors and some years of the planets come to.
ORBIT_NEIGHBOURS, ELEMENT_REACH = 16, 0.04
# Bodies that a survey can see, in a unit of those five elements and of the phase: some millions in
# the main belt, which ends at this axis (au), and the far sparser others.
BELT_DENSITY, OTHER_DENSITY, BELT_ENDS_AU = 2e8, 1e6, 5.5
