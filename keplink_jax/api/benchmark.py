"""The speed of each kernel on this machine."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from keplink_jax.api.reading import as_table
from keplink_jax.astrometry import solar_system
from keplink_jax.data.attributables import fit_attributables
from keplink_jax.data.detections import DetectionTable
from keplink_jax.data.tracklets import TrackletTable
from keplink_jax.kernels.constants import ARCSEC
from keplink_jax.kernels.dynamics.detections import Detections
from keplink_jax.kernels.dynamics.elements import from_elements
from keplink_jax.kernels.dynamics.prediction import predict
from keplink_jax.kernels.dynamics.state import Orbit
from keplink_jax.kernels.fits.differentiable.least_squares import fit_orbit
from keplink_jax.kernels.fits.refinement import refine
from keplink_jax.kernels.gronchi.attributable import Attributable
from keplink_jax.kernels.gronchi.compatibility import compatibility
from keplink_jax.kernels.gronchi.link2 import link2
from keplink_jax.kernels.gronchi.link3 import link3
from keplink_jax.kernels.gronchi.solutions import Solutions
from keplink_jax.kernels.status import Status
from keplink_jax.orbits.pairs import conic_orbits
from keplink_jax.runtime.baseline import best_time
from keplink_jax.runtime.messages import compiling
from keplink_jax.search.thresholds import PAIR_CHI2
from keplink_jax.simulation.populations import POPULATIONS, draw_elements
from keplink_jax.simulation.survey import simulate

Result = TypeVar("Result")
SLOW_BATCH = 256  # for the stages that work on every slot, and cost a hundred times a solution
_PAIRS_PER_FIT = 64  # an n-body fit costs more still, so its batch is smaller by this
_SEARCH_BATCHES = 32  # enough tiles to keep every worker busy


class Timing(NamedTuple):
    name: str
    seconds: float  # for each item
    first_call: float  # which compiles, or loads from the cache
    remark: str


def share_found(reference: Solutions, tried: Solutions) -> float:
    """Of the reference's valid solutions, to six digits."""
    rho, other = np.asarray(reference.rho)[:, :, None], np.asarray(tried.rho)[:, None]
    same = (np.abs(rho - other) <= 1e-6 * rho).all(axis=-1) & np.asarray(tried.valid)[:, None]
    return float(same.any(axis=-1)[np.asarray(reference.valid)].mean())


def _timed(
    name: str,
    function: Callable[[], Result],
    *,
    items: int,
    remark: Callable[[Result], str] = lambda _: "",
) -> Timing:
    start = time.perf_counter()
    with compiling():
        result = jax.block_until_ready(function())
    first_call = time.perf_counter() - start
    seconds = best_time(function, seconds=2.0) / items
    return Timing(name, seconds=seconds, first_call=first_call, remark=remark(result))


def _time_solvers(
    solver: Callable[..., Solutions], atts: list[Attributable], *, every_stage: bool
) -> Iterator[Timing]:
    name, items = f"link{len(atts)}", len(atts[0])
    # A TPU has no eigenvalues and a GPU loops over them, so the reference runs on the host.
    by_eig = partial(solver, *jax.device_put(atts, jax.devices("cpu")[0]), method="eig")
    yield _timed(f"{name}, eig (on the CPU)", by_eig, items=items)
    reference, atts = by_eig(), jax.device_put(atts)
    yield _timed(
        name,
        partial(solver, *atts),
        items=items,
        remark=lambda found: f"finds {share_found(reference, found):.3%} of eig's solutions",
    )
    if not every_stage:
        return
    few = jax.tree.map(lambda leaf: leaf[:SLOW_BATCH], (atts, solver(*atts)))
    for title, stage in (("covariance and compatibility", compatibility), ("refinement", refine)):
        run = partial(stage, *few)
        yield _timed(f"{name}: {title}", run, items=SLOW_BATCH, remark=lambda _: "all slots")


def _time_fits(rng: np.random.Generator, count: int) -> Timing:
    """16 observations on four nights over 60 days, from a guess that is off by a thousandth."""
    epoch, sigma = 60_000.0, np.asarray(0.1 * ARCSEC)
    truth = Orbit(from_elements(draw_elements(rng, ["main-belt"] * count)), np.full(count, epoch))
    mjd = epoch + (np.linspace(-30, 30, 4)[:, None] + np.arange(4) / 72).ravel()
    observer = solar_system.earth_position(mjd)
    planets = jax.device_put(solar_system.planets(mjd.min(), mjd.max()))
    sky = predict(truth, mjd, observer, planets) + sigma * rng.normal(size=(count, len(mjd), 2))
    ra, dec = jax.numpy.moveaxis(sky, -1, 0)
    seen = Detections(mjd_tt=mjd, ra=ra, dec=dec, observer_position=observer, sigma=sigma)
    guess = Orbit(truth.state * (1 + 1e-3 * rng.normal(size=(count, 6))), truth.epoch)
    return _timed(
        "n-body fit",
        lambda: fit_orbit(guess, seen, planets),
        items=count,
        remark=lambda fit: f"{(fit.status == Status.OK).mean():.1%} converged",
    )


class Matched(NamedTuple):
    observations: DetectionTable
    attributables: Attributable
    rows: np.ndarray  # of those, shaped (3, batch)


def random_triplets(rng: np.random.Generator, batch: int) -> Matched:
    """Tracklets of all populations, matched at random as in a search."""
    survey = simulate(400, populations=["main-belt"] * 6 + list(POPULATIONS), n_body=False)
    observations = as_table(survey.observations)
    att = fit_attributables(observations)
    first = rng.integers(len(att), size=batch)
    ahead, behind = rng.integers(1, len(att) // 2, size=(2, batch))
    return Matched(observations, att, np.array([first, first + ahead, first - behind]) % len(att))


def time_kernels(batch: int, every_stage: bool) -> Iterator[Timing]:
    rng = np.random.default_rng(0)
    observations, att, (first, second, third) = random_triplets(rng, batch)
    yield from _time_solvers(link2, [att[first], att[second]], every_stage=every_stage)
    if every_stage:
        yield from _time_solvers(link3, [att[first], att[second], att[third]], every_stage=True)
        pairs = np.tile([first, second], _SEARCH_BATCHES).T
        solve = partial(conic_orbits, TrackletTable(observations), pairs, gate=PAIR_CHI2)
        yield _timed("the search's Link2 and refinement", solve, items=len(pairs))
    yield _time_fits(rng, max(batch // _PAIRS_PER_FIT, 1))
