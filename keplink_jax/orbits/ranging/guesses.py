"""First guesses that need no conic and no straight path: n-body fits from a ladder of distances."""

from collections.abc import Iterator, Sequence

import numpy as np

from keplink_jax.kernels.fits.ranging import INVERSE_RHO
from keplink_jax.orbits import thresholds
from keplink_jax.orbits.first_guesses import Guess, best_of_each_night
from keplink_jax.orbits.ranging.arcs import Arc, gather_arcs
from keplink_jax.orbits.ranging.trials import Trials, fit_trials, scan_distances, states_of
from keplink_jax.runtime.groups import best_in_group
from keplink_jax.tracking.table import TrackletTable


def _windows(tracklets: TrackletTable, members: np.ndarray) -> Iterator[tuple[int, ...]]:
    """Parts of an object that are short enough for a ladder and may fix an orbit, best first."""
    best = best_of_each_night(tracklets, members)
    closest = np.argsort(np.diff(tracklets.epoch[best]), kind="stable")[: thresholds.MOST_WINDOWS]
    longest = members[[(tracklets.ends - tracklets.begins)[members].argmax()]]
    pairs, is_few = [best[k : k + 2] for k in closest], len(members) < thresholds.DECISIVE_TRACKLETS
    for window in (members, *pairs, longest) if is_few else (*pairs, members, longest):
        span = tracklets.ends[window].max() - tracklets.begins[window].min()
        if 0 < span <= thresholds.RANGING_DAYS and tracklets.size[window].sum() >= 3:
            yield tuple(window.tolist())


def _different(fits: Trials) -> Trials:
    """Each arc's best few at different distances, by arc and chi-square."""
    fits = fits[np.lexsort((fits.log_distance, fits.arc))]
    apart = np.diff(fits.log_distance, prepend=-np.inf) > thresholds.SAME_GUESS
    fits = fits[best_in_group(np.cumsum(apart | (np.diff(fits.arc, prepend=-1) != 0)), fits.chi2)]
    return fits[best_in_group(fits.arc, fits.chi2, thresholds.GUESSES_PER_TRIPLET)]


def ranging_guesses(
    tracklets: TrackletTable, objects: Sequence[np.ndarray], tried: slice
) -> list[list[Guess]]:
    """For each object's tracklets, the likeliest first. None comes of an arc that fixes nothing.

    `tried` says which of each one's windows get a ladder.
    """
    guesses: list[list[Guess]] = [[] for _ in objects]
    own_windows = [list(dict.fromkeys(_windows(tracklets, members)))[tried] for members in objects]
    if not (windows := [window for own in own_windows for window in own]):
        return guesses
    owner = np.repeat(np.arange(len(objects)), [len(own) for own in own_windows])
    arcs = gather_arcs(tracklets, [Arc.of(tracklets, window) for window in windows], thinned=True)
    trials = scan_distances(
        tracklets.planets, arcs, np.arange(len(windows)), thresholds.GUESS_TRIALS
    )
    trials = trials[best_in_group(trials.arc, trials.chi2, thresholds.FREED_TRIALS)]
    fits = fit_trials(tracklets.planets, arcs, trials.arc, trials.unknowns, fixed=())

    width = fits.factor[:, INVERSE_RHO, INVERSE_RHO] / fits.unknowns[:, INVERSE_RHO]
    scatter = fits.chi2 / arcs.freedom[fits.arc]
    fits = _different(fits[(scatter < thresholds.GUESS_CHI2) & (width < thresholds.WIDEST_GUESS)])
    # The windows take turns, and within a turn the one with the most places comes first.
    turn = np.arange(len(fits)) - np.searchsorted(fits.arc, fits.arc)
    poor = fits.chi2 > thresholds.WIDEST_SCATTER * arcs.freedom[fits.arc]
    fits = fits[np.lexsort((-arcs.freedom[fits.arc], turn, poor))]
    for arc, state in zip(fits.arc, states_of(arcs, fits.arc, fits.unknowns), strict=True):
        guesses[owner[arc]].append(Guess(windows[arc], anchor=int(arcs.anchor[arc]), state=state))
    return guesses
