"""The numbers by which tracklets are formed. Odds are natural logarithms, against chance."""

import math

from keplink_jax.kernels.constants import ARCSEC

SQUARE_DEGREE = math.radians(1) ** 2  # steradians

# --- Pairs
# deg/day. A near-Earth object moves this fast within about 0.1 au.
DEFAULT_MAX_RATE_DEG_DAY = 5.0
# days. Longer waits need a detection between them.
LONGEST_PAIR_DAYS = 0.25
# Each detection is tried with so many of the night's nearest. More effort gives up to so many times
# as many.
NEIGHBOURS, MOST_NEIGHBOURS_EFFORT = 16, 4
# A pair is kept up to the separation within which chance puts so many detections of one exposure.
# Effort multiplies it.
CHANCE_PARTNERS = 1.0
# rad/day, and a power: the share of objects faster than v is (1 + v^2 / typical^2)^-tail. That is
# one in 130 beyond 1 deg/day, a few times what surveys find.
TYPICAL_RATE, RATE_TAIL = math.radians(0.2), 1.5

# --- Further detections
# Times a detection's sigma, since faint ones scatter more than their station does.
SIGMA_MARGIN = 1.5
# 2 dof, loses 3e-4.
LINE_CHI2 = 16.0
# Of the diurnal parallax at 1 au, what typically bends a path.
BEND_SHARE = 0.4
# Times a detection's own variance. A line that forecasts better than this takes all that fit.
PINNED_VARIANCE = 4.0
# From so many detections on, a track grows only while it is the best of half of them.
LONG_TRACK = 5

# --- Rivals
# A track with these odds is right but for one time in thousands, and its detections seed no more.
SURE_TRACK_ODDS = 12.0
# A track is dropped if one of its detections is in another that is likelier by the first of these,
# and itself reaches the second. Chance's own slow pairs would otherwise beat every fast mover.
BEATEN_ODDS, RIVAL_ODDS = 7.0, 3.0
# A pair below these odds is doubtful. It seeks partners only nearby, or chance's would cost most.
DOUBTFUL_ODDS = 0.0

# --- What stands still
STILL_SIGMAS = 3.0
# rad/day: 1.5 arcsec an hour, as at 85 au and opposition.
SLOWEST_RATE = 36 * ARCSEC

# --- Fields that are refused
# Per square degree, in an exposure of at least so many detections. A few crowded spots cost little.
DENSEST_FIELD, DENSE_EXPOSURE = 2000.0, 500

# --- A station's errors
# Unnamed detections of each station that are looked at, and triples that give a median to 10%.
SCATTER_SAMPLE, FEWEST_SCATTERED = 20_000, 50
# rad: the longest step of a triple that is looked at, which is an hour at 5 deg/day.
WIDEST_TRIPLE = math.radians(0.2)
# arcsec: what is assumed for that look, and the least that is believed.
GENEROUS_ARCSEC, LEAST_ARCSEC = 0.6, 0.01
# The search's sigma is kept between these multiples of the median scatter. Long tracklets are those
# of bright objects, and at a survey's limit detections scatter about three times as much.
SEARCH_SIGMA_RATIOS = (1.2, 3.0)
