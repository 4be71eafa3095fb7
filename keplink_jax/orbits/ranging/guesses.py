"""First guesses that need no conic and no straight path: n-body fits from a grid of distances."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Int

from keplink_jax.astrometry.centres import Planet
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.dynamics.state import POSITION, VELOCITY
from keplink_jax.kernels.fits.ranging import INVERSE_RHO
from keplink_jax.kernels.numerics.sphere import dot, length
from keplink_jax.kernels.stages.motion import RATE_SIGMAS
from keplink_jax.orbits import thresholds
from keplink_jax.orbits.determination.first_guesses import Guess, best_of_each_night, different_fits
from keplink_jax.orbits.ranging.arcs import Arc, gather_arcs
from keplink_jax.orbits.ranging.trials import fit_trials, scan_distances, states_of
from keplink_jax.runtime.groups import best_in_group, rank_in_group


def _windows(tracklets: TrackletTable, members: np.ndarray) -> Iterator[tuple[int, ...]]:
    """Parts of an object that are short enough for a grid and may fix an orbit, best first."""
    best = best_of_each_night(tracklets, members)
    closest = np.argsort(np.diff(tracklets.epoch[best]), kind="stable")[: thresholds.MOST_WINDOWS]
    longest = members[[(tracklets.ends - tracklets.begins)[members].argmax()]]
    pairs, is_few = [best[k : k + 2] for k in closest], len(members) < thresholds.DECISIVE_TRACKLETS
    for window in (members, *pairs, longest) if is_few else (*pairs, members, longest):
        span = tracklets.ends[window].max() - tracklets.begins[window].min()
        if 0 < span <= thresholds.RANGING_DAYS and tracklets.size[window].sum() >= 3:
            yield tuple(window.tolist())


def could_orbit(
    tracklets: TrackletTable, planet: Planet, which: Int[np.ndarray, "n"]
) -> Bool[np.ndarray, "n"]:
    """Whether an outer planet would hold each one's body, at the planet's own distance."""
    observer = np.hstack([tracklets.observer[which], tracklets.observer_velocity[which]])
    seen, sight = planet.state(tracklets.epoch[which]) - observer, tracklets.sight[which]
    distance, velocity = length(seen[:, POSITION]), seen[:, VELOCITY]
    across = velocity - sight * dot(velocity, sight)[:, None]
    aside = sight * distance[:, None] - seen[:, POSITION]
    drift = length(tracklets.rate[which] * distance[:, None] - across)
    slowest = np.maximum(drift - RATE_SIGMAS * tracklets.rate_sigma[which] * distance, 0)
    return planet.holds(np.hstack([aside, sight * slowest[:, None]]))


def ranging_guesses(
    tracklets: TrackletTable,
    objects: Sequence[np.ndarray],
    tried: slice,
    about: Planet | None = None,
) -> list[list[Guess]]:
    """For each object's tracklets, the likeliest first. None comes of an arc that fixes nothing.

    `tried` says which of each one's windows get a grid, and `about` is as for `scan_distances`.
    """
    guesses: list[list[Guess]] = [[] for _ in objects]
    own_windows = [list(dict.fromkeys(_windows(tracklets, members)))[tried] for members in objects]
    if not (windows := [window for own in own_windows for window in own]):
        return guesses
    owner = np.repeat(np.arange(len(objects)), [len(own) for own in own_windows])
    arcs = gather_arcs(tracklets, [Arc.of(tracklets, window) for window in windows], thinned=True)
    every_window = np.arange(len(windows))
    trials = scan_distances(tracklets.planets, arcs, every_window, thresholds.GUESS_TRIALS, about)
    trials = trials[best_in_group(trials.arc, trials.chi2, thresholds.FREED_TRIALS)]
    fits = fit_trials(tracklets.planets, arcs, trials.arc, trials.unknowns, fixed=())

    width = fits.factor[:, INVERSE_RHO, INVERSE_RHO] / fits.unknowns[:, INVERSE_RHO]
    scatter = fits.chi2 / arcs.freedom[fits.arc]
    fits = fits[(scatter < thresholds.GUESS_CHI2) & (width < thresholds.WIDEST_GUESS)]
    fits = fits[different_fits(fits.arc, fits.log_distance, fits.chi2)]
    # The windows take turns, and within a turn the one with the most places comes first.
    turn = rank_in_group(fits.arc)
    poor = fits.chi2 > thresholds.WIDEST_SCATTER * arcs.freedom[fits.arc]
    fits = fits[np.lexsort((-arcs.freedom[fits.arc], turn, poor))]
    for arc, state in zip(fits.arc, states_of(arcs, fits.arc, fits.unknowns), strict=True):
        guesses[owner[arc]].append(Guess(windows[arc], anchor=int(arcs.anchor[arc]), state=state))
    return guesses
