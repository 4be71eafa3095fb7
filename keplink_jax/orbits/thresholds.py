"""The numbers by which fits to given tracklets start, go on and give up.

A chi-square gate has no unit; dof are its degrees of freedom. A prior's weight multiplies its
residuals, so 1 is the prior of `kernels/fits/prior.py` and 0.1 is ten times as wide.
"""

# --- Pair orbits
# The single-precision screen only has to say which pairs to redo, so its gate is loose.
FLOAT32_CHI2 = 60.0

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
# au, and how many: the ladder of distances from twice the Moon's to beyond the Kuiper belt.
NEAREST_GUESS_AU, FARTHEST_GUESS_AU, GUESS_DISTANCES = 0.005, 80.0, 18
# Nights along an object's arc at which triplets begin, and their spacings in nights. These bound
# the work for an object of any size.
MOST_ANCHORS, PARTNER_STEPS = 12, (1, 2, 4)
# In log distance: fits to one triplet that are closer than this are one. So many others are kept.
SAME_GUESS, GUESSES_PER_TRIPLET = 0.02, 4
# Guesses are ranked by CHI2_WEIGHT log(chi2 + CHI2_FLOOR) - SPAN_WEIGHT log(days). The floor is
# about a good fit's chi-square, so that among good fits the longer arc wins.
RANK_CHI2_WEIGHT, RANK_CHI2_FLOOR, RANK_SPAN_WEIGHT = 3.0, 8.0, 0.5

# --- `keplink fit`: following them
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
