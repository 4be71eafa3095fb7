"""Speed in baseline solves, a unit measured in the same run, so that figures compare across machines."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from keplink_jax.astrometry import ephemeris
from keplink_jax.astrometry.attributables import attributables
from keplink_jax.io.read import read_observations
from keplink_jax.kernels.constants import ARCSEC
from keplink_jax.kernels.kepler import Orbit, from_elements
from keplink_jax.kernels.least_squares import Detections, fit_orbit
from keplink_jax.kernels.link2 import link2
from keplink_jax.kernels.link3 import link3
from keplink_jax.kernels.prediction import predict
from keplink_jax.kernels.refinement import refine
from keplink_jax.kernels.selection import compatibility
from keplink_jax.kernels.solutions import Solutions
from keplink_jax.search.catalog import Catalog
from keplink_jax.search.pairs import conic_edges
from keplink_jax.simulation import POPULATIONS, draw_elements, simulate

BASELINE_MATRICES = 8192


def best_time(function: Callable[[], Any], seconds: float = 1.0) -> float:
    """The least of repeated calls, which is the one that other programs disturbed least."""
    times: list[float] = []
    while len(times) < 2 or sum(times) < seconds:
        start = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return min(times)


def baseline_seconds() -> float:
    """The time per matrix of numpy.linalg.eigvals on stacked 9 x 9 companion matrices."""
    companion = np.tile(np.eye(9, k=-1), (BASELINE_MATRICES, 1, 1))
    companion[:, :, -1] = np.random.default_rng(0).normal(size=(BASELINE_MATRICES, 9))
    return best_time(lambda: np.linalg.eigvals(companion), 1.5) / BASELINE_MATRICES


def share_found(reference: Solutions, tried: Solutions) -> float:
    """Of the reference's valid solutions, to six digits."""
    rho, other = np.asarray(reference.rho)[:, :, None], np.asarray(tried.rho)[:, None]
    found = ((np.abs(rho - other) <= 1e-6 * rho).all(axis=-1) & np.asarray(tried.valid)[:, None]).any(axis=-1)
    return float(found[np.asarray(reference.valid)].mean())


class Timing(NamedTuple):
    name: str
    seconds: float  # for each item
    first_call: float  # which compiles, or loads from the cache
    remark: str = ""


def _timed(name: str, count: int, function: Callable[[], Any], remark: Callable[[Any], str] = lambda _: "") -> Timing:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    first_call = time.perf_counter() - start
    return Timing(name, best_time(function, 2.0) / count, first_call, remark(result))


def _time_solvers(solver: Any, atts: list[Any], every_stage: bool) -> Iterator[Timing]:
    # A TPU has no eigenvalues and a GPU loops over them, so the reference runs on the host.
    host, name = jax.device_put(atts, jax.devices("cpu")[0]), f"link{len(atts)}"
    yield _timed(f"{name}, eig (on the CPU)", len(atts[0]), lambda: solver(*host, method="eig"))
    reference, atts = solver(*host, method="eig"), jax.device_put(atts)
    agreement = "finds {:.3%} of eig's solutions".format
    yield _timed(name, len(atts[0]), lambda: solver(*atts), lambda found: agreement(share_found(reference, found)))
    few = jax.tree.map(lambda leaf: leaf[:256], (atts, solver(*atts)))
    for title, stage in (
        {"covariance and compatibility": compatibility, "refinement": refine}.items() if every_stage else ()
    ):
        yield _timed(f"{name}: {title}", 256, partial(stage, *few), lambda _: "all slots")


def _time_fits(rng: np.random.Generator, count: int) -> Timing:
    """16 observations on four nights over 60 days, from a guess that is off by a thousandth."""
    truth = Orbit(from_elements(draw_elements(rng, ["main-belt"] * count)), jax.numpy.full(count, 60_000.0))
    mjd = 60_000 + (np.linspace(-30, 30, 4)[:, None] + np.arange(4) / 72).ravel()
    observer, planets = ephemeris.earth_position(mjd), jax.device_put(ephemeris.planets(mjd[0], mjd[-1]))
    sky = predict(truth, mjd, observer, planets) + 0.1 * ARCSEC * rng.normal(size=(count, 16, 2))
    seen = Detections(mjd, sky[..., 0], sky[..., 1], observer, 0.1 * ARCSEC)
    guess = Orbit(truth.state * (1 + 1e-3 * rng.normal(size=(count, 6))), truth.epoch)
    converged = "{:.1%} converged".format
    return _timed(
        "n-body fit", count, lambda: fit_orbit(guess, seen, planets), lambda fit: converged((fit.status == 0).mean())
    )


def time_kernels(batch: int, every_stage: bool) -> Iterator[Timing]:
    """On tracklets of all populations, matched at random as in a search."""
    rng = np.random.default_rng(0)
    populations = ["main-belt"] * 6 + list(POPULATIONS)
    observations = read_observations(simulate(400, populations=populations, n_body=False).observations)
    att = attributables(observations)
    first = rng.integers(len(att), size=batch)
    step = rng.integers(1, len(att) // 2, size=(2, batch))
    index = [first, (first + step[0]) % len(att), (first - step[1]) % len(att)]
    yield from _time_solvers(link2, [att[k] for k in index[:2]], every_stage)
    if every_stage:
        yield from _time_solvers(link3, [att[k] for k in index], every_stage)
        catalog, pairs = Catalog.of(observations), np.tile(index[:2], 16)
        yield _timed("the search's Link2 and refinement", 16 * batch, lambda: conic_edges(catalog, pairs.T).chi2)
    yield _time_fits(rng, max(batch // 64, 1))
