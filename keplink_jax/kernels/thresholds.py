"""The numbers by which kernels accept, refuse or make allowance. docs/method.md lists the gates.

A chi-square gate has no unit. Beside it stand its degrees of freedom (dof) and the share of true
cases that it would lose if errors were Gaussian; real errors have longer tails. The prior is in
`fits/prior.py`. Step limits and iteration counts stand beside their algorithms.
"""

# --- Roots
# au. Every pair of tracklets has a root near the observer's own orbit.
NEAREST_AU = 0.02
# Of the escape energy: noise can make the root of a bound orbit look this much more energetic.
ESCAPE_MARGIN = 1.6

# --- Verdicts of `refine`, `keplink link2` and `keplink link3`, by the number of tracklets
# A pair: 2 dof, loses 5e-5; it has no other tracklet to make up for a bad one.
# A triplet: 6 dof, loses 1e-3.
ACCEPT_CHI2 = {2: 20.0, 3: 22.5}

# --- Which roots the search refines to the end. Both are looser than the gate that follows them.
# The four rates alone: 1 dof, five sigma.
GEOMETRY_CHI2 = 25.0
# With the time of flight, judged linearly and so roughly: 2 dof, six sigma.
PHASE_CHI2 = 36.0

# --- What a conic leaves out
# rad of mean anomaly by which the planets move an asteroid between two tracklets.
PHASE_SIGMA = 0.002
# au by which they move it from its best conic in 1,000 days.
DRIFT_AU = 2.0e-3
# au. Out there the Sun's own wobble is most of the perturbation, so conics go round the barycentre.
BARYCENTRIC_BEYOND_AU = 9.0
# Of DRIFT_AU, what is left about the barycentre: a part that falls off as the cube of the distance
# (given at BARYCENTRIC_BEYOND_AU), and a floor for the direct pull of the outer planets.
BARYCENTRIC_DRIFT, BARYCENTRIC_DRIFT_FLOOR = 0.5, 0.01
# au. An orbit that comes nearer to the Sun feels the Earth as much as it does Jupiter.
INNER_PERIHELION_AU = 1.3
# Of a tracklet's rate: light time's effect on it, and what a straight line misses.
RATE_FLOOR = 3e-4

# --- The distance scan
# rad about the Sun, up to which a path is close enough to its chord.
CHORD_MAX_TURN = 0.7
# au. Starting distances, from a near-Earth object to the Kuiper belt.
SCAN_AU = (0.04, 0.15, 0.4, 0.9, 1.8, 3.2, 9.0, 40.0)
# In log distance. Results of the scan that are closer than this count as one orbit.
SCAN_SAME_ORBIT = 0.4

# --- Pairs in the search
# days. A dark run; up to here a sky index finds a tracklet's partners.
SHORT_GAP_DAYS = 16.0
# The sky index carries an anchor by its own rate alone, so its radius must hold both tracklets'
# tolerances of place, and a quarter more for a partner that is the noisier.
INDEX_REACH = 2.5
# Two orbits of a pair that differ by less than these, in log distance and as a share of the speed,
# are one.
SAME_DISTANCE, SAME_VELOCITY = 0.005, 0.01
# days. An n-body orbit is integrated to each season, and a conic serves within it.
SEASON_DAYS = 100.0

# --- Two pairs that agree
# 4 dof, loses 5e-4.
AGREEMENT_CHI2 = 20.0
# Of each variance: a linear covariance is a flat sheet where the truth is a curved one.
CURVATURE_VARIANCE = 0.01
# Of 1 / a: the planets change an osculating axis by about this much.
AXIS_SCATTER = 0.001

# --- Attribution
# Sigmas about a forecast within which to look; 2 dof, loses 4e-5.
FORECAST_SIGMAS = 4.5
# rad. Beyond this uncertainty a linear forecast is no guide.
WIDEST_FORECAST = 0.04
# rad. A catalogued orbit is sought as if it were no more uncertain than the first, which bounds the
# work; and not at all beyond the second, where few would be found so.
WIDEST_KNOWN, LOST_KNOWN = 0.01, 1.0
# au/day: the most that the Earth's turning changes a station's velocity.
OBSERVER_SWING = 5e-4
# rad, added to every radius for what no variance holds: 20 arcsec.
LEAST_RADIUS = 1e-4
# rad/day and au/day: the Earth's turning about the Sun, and an ordinary heliocentric speed. They
# bound how much a rate changes between a visit's epoch and a tracklet's, or across a forecast.
FRAME_TURNING, ORDINARY_SPEED = 0.02, 0.01
# 4 dof, loses 1e-5.
ATTRIBUTION_K4 = 28.0
# Below these log odds a tracklet is no match at all.
LEAST_MATCH_ODDS = -5.0
# Of a tracklet having one bad detection: taken as one in twenty.
BAD_DETECTION_ODDS = -3.0
# A long error ellipse is really a curve. It leaves its axis by about this many times the square of
# its length (both in rad).
ELLIPSE_BEND = 0.5
# Of the forecast's variance in rate, added for the same reason.
RATE_BEND_VARIANCE = 0.01
# One bad detection makes a tracklet's rate errors about this many times as large.
BAD_DETECTION_FACTOR = 3.0

# --- Outliers among detections, 2 dof
# Loses one good detection in 400. The second is lower, so that none flips to and fro.
REJECT_CHI2, RECOVER_CHI2 = 12.0, 10.0
# Of the worst chi-square. Lesser offenders wait a round, since the worst drags them with it.
REJECT_SHARE_OF_WORST = 0.25
# Detections that stay whatever their residuals: three fit any orbit.
FEWEST_KEPT = 4
# Squared sigmas of a step. Outliers are judged below this, where residuals are linear in the step.
JUDGE_OUTLIERS_WITHIN = 25.0
