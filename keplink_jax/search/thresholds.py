"""The numbers by which the blind search keeps or drops. docs/method.md lists the gates.

Odds are natural logarithms of the evidence against chance. A chi-square gate has no unit; beside it
stand its degrees of freedom (dof) and the share of true cases that it would lose if errors were
Gaussian. What kernels decide by themselves is in `kernels/thresholds.py`.
"""

from typing import NamedTuple

# --- The budget, at an effort of 1
# Pairs over long gaps: those of 10,000 tracklets, and two minutes on two cores.
EVERY_PAIR_UP_TO = 50_000_000
# Beyond that an arc gets this share of its possible partners, and at most their square root.
PARTNER_SHARE = 0.005
# Over all arcs, so that the cost grows as their number. Those of several nights take up to a share.
PAIRS_PER_ARC, JOINED_SHARE = 140, 0.8
# Lone tracklets share what is left: each needs two true pairs, so one buys it less. Where each
# would get fewer than this, only the first in turn ask, which finds more for the same cost.
FEWEST_LONE_PARTNERS = 80
# The rarest in their motion go first. This share holds most objects outside the belt.
RARE_SHARE = 0.1
# Smaller inputs get more, up to so many pairs in all, which take as long as EVERY_PAIR_UP_TO.
FEWEST_CHOSEN = 10_000_000
# With so many pairs still to solve, over a minute's work, what the MPC would accept is written out.
WORTH_AN_EARLY_RESULT_PAIRS = 5_000_000

# --- Pairs
# 2 dof, loses 3e-4. Tighter than the verdict on a user's pair: an object has other pairs, and the
# next stage costs the square of what passes.
PAIR_CHI2 = 16.0
# A doubtful tracklet seeks partners only so many nights away, within which most surveys come back.
# Chance's pairs grow with about the fourth power of the gap.
DOUBTFUL_NIGHTS = 4
# Those gaps get a sweep of their own first, if so many tracklets are among others of this density,
# per steradian and (rad/day)^2. Each then has tens of partners over 16 days, most of them chance's.
DENSE_TRACKLETS, DENSE_LOG_DENSITY = 20_000, 26.0

# --- Two pairs that agree
# With the caps below, this keeps the fits that follow the pairs linear in the tracklets.
PROPOSALS_PER_ANCHOR = 1500
# The pair orbits that an anchor compares with one another, which bounds that square's time.
ORBITS_PER_ANCHOR = 4000

# --- Seeds, by their number of tracklets
# 6 dof, loses 2e-5; and 10 dof, loses 6e-7. Looser than the verdict on a user's triplet, since the
# odds and the n-body fit decide later.
SEED_CHI2 = {3: 32.0, 4: 48.0}
# Each further tracklet adds evidence, so a seed may start below zero.
SEED_ODDS = {3: -9.0, 4: -2.0}
# Tried in waves of so many, so that a success spares the rest.
TRIPLETS_PER_ANCHOR = (2, 10, 48, 200)
# Likewise, the seeds that share a tracklet and get an n-body fit.
FITS_PER_TRACKLET = (1, 2, 12)
# The likeliest fourth tracklets of a triplet that get a fit.
FOURTHS_PER_TRIPLET = 3
# days. Three tracklets this far apart fix an orbit for years. Closer ones only say where to look
# in the same seasons, which reach as far as the second number.
APART_DAYS, NEARBY_DAYS = 16.0, 45.0

# --- N-body fits
# Times the chi-square that is improbable: default sigmas are typical of a station, not of a night.
CHI2_SLACK = 1.5

# --- Growth
# Tracklets above the first are added all at once; above the second, one is worth a fit of its own.
SURE_ODDS, WORTH_A_FIT_ODDS = 4.0, -1.0
# A linkage stops after so many refusals, and one more for every so many members.
MOST_REFUSALS, MEMBERS_PER_REFUSAL = 4, 4
# Pruning drops a single member unless a gap is weaker than it by this much: that loses the least.
MEMBER_BEFORE_GAP_ODDS = 1.0
# au. A body that passes the Earth within this is bent off its conic by more than the drift allows.
CLOSE_APPROACH_AU = 0.1

# --- Objects with too few tracklets
# Five detections leave four numbers to check an orbit with. Chance often fits the two that four do.
SPARSE_NIGHTS = 5


class SparseBelt(NamedTuple):
    """Where such an object may be. Neighbours overlap."""

    radius: float  # au from the Sun
    depth: float  # the spread of 1 / distance, as a share of it
    dispersion: float  # that of the velocity, in circular speeds
    share: float  # of the detections


SPARSE_BELTS = (
    SparseBelt(1.25, 0.5, 0.4, 0.01),  # near the Earth
    SparseBelt(2.0, 0.45, 0.33, 0.08),  # inner or inclined
    SparseBelt(2.5, 0.33, 0.14, 0.87),  # the main belt
    SparseBelt(5.5, 0.45, 0.25, 0.03),  # Hildas to Centaurs
    SparseBelt(35.0, 0.5, 0.3, 0.01),  # beyond Neptune
)
# A track goes on while it has these odds, so one detection gets at most 20 partners of one night.
# Effort multiplies that. With the second odds, a track of five nights is worth an n-body fit.
SPARSE_ODDS, SPARSE_FIT_ODDS = -4.0, 3.0
# Fewer free detections than this get more partners, by the square of the ratio and up to so many
# times. A thousand then try all, and so reach near-Earth objects, whose pairs are mostly chance's.
SPARSE_FEW, SPARSE_MOST_LEEWAY = 5000, 2000
# days. Of five nights in a month, two are within the first. A track looks as far as the second.
SPARSE_PAIR_DAYS, SPARSE_GAP_DAYS = 8.5, 24.0
# The likeliest next detections of a track. Any one true detection leads on to the others.
SPARSE_BRANCHES = 3
# rad: how far the main belt's objects scatter from their mean motion in three days. With so much
# between their odds and the floor, 19 of 20 of their pairs are tried.
SPARSE_USUAL_SPREAD, SPARSE_AMPLE_ODDS = 0.003, 3.0

# --- Moons and satellites
# An orbit about a planet wins unless the one about the Sun fits better by three sigma.
MOON_FAVOUR_ODDS = 4.5
# rad/day. A circular orbit at the edge of the Earth's Hill sphere is half as fast again.
SATELLITE_RATE = 0.02
# A pair's nights apart at most, and the share by which its momenta and its angle may disagree. The
# Moon's pull and the step between two trial distances make up most of that.
SATELLITE_NIGHTS, SATELLITE_MISMATCH = 3, 0.15
# The likeliest pairs, which get ranging. This bounds its time to some seconds.
SATELLITE_PAIRS = 200

# --- Verdicts
# Three nights leave too little to check a fit with.
CONFIRM_NIGHTS = 4
# Of the confirmed linkages, the share that is expected to be false. It leaves room for the estimate
# to be out by a factor of two, with 99.5% still pure. A small run is allowed so many in all.
FALSE_RATE, FEWEST_FALSE = 0.0025, 0.1
# However many sure ones there are to make up for it, a confirmed linkage is likelier than not.
LEAST_CONFIRMED_PROBABILITY = 0.5
# What each split of a strong linkage reaches. It takes no member that is weaker, and wins its
# tracklets from any weak linkage. Searches with nothing to find seldom get here.
STRONG_ODDS = 5.0
# Of a split within one designation, which is not in question.
GIVEN_ODDS = 100.0
# Three nights are listed as a candidate if they are likelier than not.
CANDIDATE_NIGHTS, CANDIDATE_ODDS = 3, 0.0
# A linkage takes its tracklets out of the search only if it is well beyond that.
RETIRE_ODDS = 8.0
# days. A shorter arc cannot be forecast to another year, so its ends go on looking by pairs.
SHORT_ARC_DAYS = 200.0
# By which a linkage must outbid another for a tracklet: seven to one.
CLEAR_LEAD_ODDS = 2.0

# --- Learning a station's errors
# Tracklets in sure linkages: so many give a sigma to about 10%, and more than so many add nothing.
FEWEST_LEARNED_FROM, MOST_LEARNED_FROM = 100, 10_000
# Of the residuals. The sigma is the largest that a Gaussian would need to match any of these.
ERROR_QUANTILES = (0.5, 0.9, 0.99)
# Of a station's magnitudes. The errors of faint detections are learned between these.
FAINT_QUANTILES = (0.5, 0.75, 0.9, 0.97)
# Of a learned sigma to the one that was assumed. Too small a sigma loses objects at every gate, and
# too large a one only lets chance in.
BEARABLE_ERROR_RATIOS = (0.25, 1.5)
# The search is done again if so large a share of the detections was outside those.
MISLEADING_SHARE = 0.25

# --- With the index, where ranks decide: a true seed's odds fall as the crowd grows
# For each night after the first. Tracklets above these odds are from then on one arc.
ARC_ODDS = 2.0
# Two or three nights of one season get a turn as an arc if they are likelier than not, against that
# season's tracklets. Among a million, chance makes one such arc for 100 tracklets.
TENTATIVE_ODDS = 0.0
# Multiplies the score of a partner in the same season: surveys come back to what they can see, and
# such a pair becomes a tentative arc.
SAME_SEASON_FAVOUR = 4.0
# A lone anchor compares its likeliest pair orbits, and fits the likeliest triplets that agree.
# Twice as many of either find under 1% more objects.
CROWDED_ORBITS, CROWDED_PROPOSALS = 64, 24
# An anchor's triplets that look for a fourth tracklet. An arc's have passed no test of agreement,
# so the true one can be far down its list.
LOOKUPS_PER_ANCHOR = 36
# A conic's allowance for the planets costs it about 10 that the n-body fit wins back. Seeds below
# these would still be far from confirmation, and chance makes about as many for each anchor in a
# crowd of any size.
CROWDED_SEED_ODDS = {3: -11.0, 4: -8.0}
# Of a conic's chi-square beyond its degrees of freedom, the share that is blamed on the planets.
# That nearly doubles a quadruplet's errors; their pull is worked out next.
PLANETS_SHARE_OF_CHI2 = {3: 0.0, 4: 0.7}
# By which a quadruplet's odds can exceed the sum of its triplet's and its match's.
MATCH_SLACK_ODDS = 6.0
# With the giant planets' pull on the conic, and then on the orbit that this gave. For each round:
# the share of the allowance that is left, and the least odds. Both together lose one true
# quadruplet in 50, and pass one in 500 of chance's.
PERTURBED_ROUNDS = ((0.3, -10.0), (0.03, -4.0))
# Growth forecasts an orbit to every visit, and many of chance's good fits are weaker than this.
WORTH_GROWING_ODDS = -3.0
# A conic through three nights is kept for a candidate only with these odds; chance makes thousands
# of weaker ones.
CROWDED_CANDIDATE_ODDS = 8.0
