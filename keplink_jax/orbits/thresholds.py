"""The numbers by which fits to given tracklets start, go on and give up.

A chi-square gate has no unit; dof are its degrees of freedom. A prior's weight multiplies its
residuals, so 1 is the prior of `kernels/fits/prior.py` and 0.1 is ten times as wide.
"""

# --- Pair orbits
# The single-precision screen only has to say which pairs to redo, so its gate is loose.
FLOAT32_CHI2 = 60.0

# --- Attribution
# rad/day. A tracklet with a rate worse than this widens its visit's radius no further.
WORST_RATE_SIGMA = 1e-3

# --- N-body fits
# Share of the detections. A fit that sheds more has the wrong ones.
MOST_REJECTED = 0.25
# Chance of a chi-square, below which the residuals are larger than their sigmas say.
IMPROBABLE = 1e-3

# --- `keplink link2` and `link3`
# A pair orbit this poor (2 dof) is still listed by the scan, to be judged like any other.
SCAN_CHI2 = 100.0
# A pair with no orbit is solved again with each rate moved by so many sigmas, one sigma in all.
DISPLACED_SIGMAS = 0.5
# 2 dof, loses a quarter. Those are further tries for chance too, whose chi-squares spread evenly.
DISPLACED_CHI2 = 2.8
# A user's triplet may be of any kind of object, so the prior is twice as wide as in the search.
TRIPLET_PRIOR_WEIGHT = 0.5

# --- `keplink fit`: first guesses
# Weak enough for an interstellar object, and still of use to an arc that fixes nothing.
FIT_PRIOR_WEIGHT = 0.1
# Three tracklets need more steering than a whole arc.
GUESS_PRIOR_WEIGHT = 3 * FIT_PRIOR_WEIGHT
# The tracklets are known to be one object, so a start need only be near: 20 sigma.
GUESS_CHI2 = 400.0
# au, and how many: the grid of distances from twice the Moon's to beyond the Kuiper belt.
NEAREST_GUESS_AU, FARTHEST_GUESS_AU, GUESS_DISTANCES = 0.005, 80.0, 18
# Nights along an object's arc at which triplets begin, and their spacings in nights. These bound
# the work for an object of any size.
MOST_ANCHORS, PARTNER_STEPS = 12, (1, 2, 4)
# In log distance: fits to one triplet that are closer than this are one. So many others are kept.
SAME_GUESS, GUESSES_PER_TRIPLET = 0.02, 4
# Guesses are ranked by CHI2_WEIGHT log(chi2 + CHI2_FLOOR) - SPAN_WEIGHT log(days). The floor is
# about a good fit's chi-square, so that among good fits the longer arc wins.
RANK_CHI2_WEIGHT, RANK_CHI2_FLOOR, RANK_SPAN_WEIGHT = 3.0, 8.0, 0.5

# --- `keplink fit`: grids of distances
# days. Up to here a fit converges from a straight path at the right distance.
RANGING_DAYS = 60.0
# au: the ends of a grid, from half an Earth radius to where no survey reaches.
NEAREST_TRIAL_AU, FARTHEST_TRIAL_AU = 2e-5, 300.0
# rad about the Earth during the arc. No trial is so near that a body would circle farther.
MOST_EARTH_RADIANS = 1.5
# au/day: escape from the Sun's surface, which no trial exceeds; and 50 km/s, the width of the prior
# on a radial speed that the arc leaves open.
FASTEST_SPEED, RADIAL_SPEED_SIGMA = 0.36, 0.03
# For first guesses: the trials, and how many of the best are then fitted freely.
GUESS_TRIALS, FREED_TRIALS = 32, 12
# Pairs of neighbouring nights that get a grid, besides the whole arc and its longest tracklet.
MOST_WINDOWS = 4
# The error of a guess's distance, as a share of it, beyond which least squares only wanders.
WIDEST_GUESS = 0.5
# Student's degrees of freedom: the stated errors count as much as four detections' residuals.
TRUST_IN_ERRORS = 8.0

# --- `keplink fit`: following the guesses
# Guesses followed at once for each object, so that an early success spares the rest.
WAVES = (2, 6, 24)
# Chi-square per dof: comets are this much worse than their stated errors.
WIDEST_SCATTER = 25.0
# Shares of the detections: the most that an orbit may leave out, and so few that the search ends.
FIT_MOST_REJECTED, FIT_FEW_REJECTED = 0.35, 0.12
# In chi-square: the worth of one more detection kept, which is well above the gate for an outlier;
# and by how much a later guess must beat an earlier one.
DETECTION_WORTH, CLEARLY_BETTER = 30.0, 1.0
# A guess is given up once it has refused more than one tracklet, and one more for so many members.
MEMBERS_PER_REFUSAL = 8
# Fewer tracklets than this fit many orbits, so a fit to them alone proves nothing.
DECISIVE_TRACKLETS = 4
# days. The grid finds every orbit of a shorter arc, so no conics are tried.
CONICS_FROM_DAYS = 1.5

# --- `keplink fit`: the quality of an orbit
# Its width is the greater of two errors: of the position as a share of the distance, and of the
# velocity as a share of the circular speed. Below the first width no grid could find more. Up to
# the second, elements are linear within three sigma. Beyond the third it is no solution at all.
SURE_WIDTH, GOOD_WIDTH, WIDEST_SOLUTION = 0.01, 0.05, 0.25
# A good orbit may widen to this in its final fit, by the errors of nights or a force.
WIDEST_FINAL = 2 * GOOD_WIDTH
# Another orbit fits as well if it is within so much in chi-square (three sigma), and is another if
# it lies so many sigmas away. So many are looked at.
RIVAL_CHI2, APART_SIGMAS, MOST_RIVALS = 9.0, 5.0, 5
# Of the range of orbits, what must lie about a solution for it to stand alone.
ALONE_SHARE = 0.98
# Sigmas out along the weakest lines at which a covariance is tried, and by how many it may miss.
TRIED_SIGMAS, LINEAR_SIGMAS = 3.0, 2.0
# Chi-square per dof. A few tracklets that fit worse than this may have another orbit, unfound.
DOUBTFUL_SCATTER = 4.0
