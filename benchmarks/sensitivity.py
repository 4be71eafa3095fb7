"""Which elements feel astrometric error most: python benchmarks/sensitivity.py [FOLDER]

Draws sensitivity_noise.png and sensitivity_gap.png. Prints the medians at 0.1 arcsec and two years.
"""

import sys
from pathlib import Path

import common  # noqa: F401
import matplotlib.pyplot as plt
import numpy as np

import keplink_jax as kl
from keplink_jax.astrometry.solar_system import earth_position
from keplink_jax.astrometry.stations import earth_fixed_to_icrf, mpc_stations
from keplink_jax.kernels.constants import ARCSEC
from keplink_jax.simulation.populations import draw_elements

COUNT, POOL, EPOCH = 256, 4096, 58_000.0
POPULATIONS = ("main-belt", "near-earth", "trojan", "distant")
ELEMENTS = ("a (relative)", "e", "i (rad)", "node (rad)", "perihelion (rad)", "mean anomaly (rad)")
METHODS = {"Link2": "C0--", "Link2 refined": "C0-", "Link3": "C1--", "Link3 refined": "C1-"}
NOISES, GAPS = (0.01, 0.03, 0.1, 0.3, 1.0), (30, 120, 365, 730, 1460, 2920)
rng = np.random.default_rng(0)


def observe(population, gap):
    """Three one-hour tracklets from F51, `gap` days apart within a quarter; the pool's darkest."""
    orbit = kl.Orbit(
        kl.from_elements(draw_elements(rng, [population] * POOL)), np.full(POOL, EPOCH)
    )
    nights = EPOCH + np.cumsum(np.rint(gap * rng.uniform(0.75, 1.25, (POOL, 3))), axis=1)
    mjd = (nights[..., None] + 0.41 + np.arange(4) / 72).ravel()
    station = earth_fixed_to_icrf(np.tile(mpc_stations()["F51"].earth_fixed(), (len(mjd), 1)), mjd)
    mjd, observer = mjd.reshape(POOL, 12), (earth_position(mjd) + station).reshape(POOL, 12, 3)
    offset = np.asarray(kl.propagate(orbit, mjd))[..., :3] - observer
    dark = np.argsort(
        -((offset * observer).sum(axis=-1) / np.linalg.norm(offset, axis=-1)).min(axis=1)
    )[:COUNT]
    sky = np.asarray(kl.predict(orbit, mjd, observer))
    return kl.Orbit(*(part[dark] for part in orbit)), *(
        x[dark].reshape(COUNT, 3, 4, -1) for x in (mjd, sky, observer)
    )


def errors(truth, found, usable):
    """Of the solution nearest the truth in position; NaN where there is none."""
    true = np.asarray(kl.propagate(kl.Orbit(truth.state[:, None], EPOCH), found.epoch[..., None]))[
        ..., 0, :
    ]
    slot = np.where(usable, np.linalg.norm((found.state - true)[..., :3], axis=-1), np.inf).argmin(
        axis=1
    )
    ours, theirs = (
        np.asarray(kl.to_elements(state[np.arange(COUNT), slot])) for state in (found.state, true)
    )
    error = np.abs((ours - theirs + np.pi) % (2 * np.pi) - np.pi)
    error[:, 0] = np.abs(ours[:, 0] / theirs[:, 0] - 1)
    return np.where(np.any(usable, axis=1)[:, None] & np.isfinite(error), error, np.nan)


def medians(case, noise):
    """By method: each element's median error if a tenth of the objects are solved; that share."""
    truth, mjd, sky, observer = case
    east, north = noise * ARCSEC * rng.normal(size=(2, COUNT, 3, 4))
    ra, dec = sky[..., 0] + east / np.cos(sky[..., 1]), sky[..., 1] + north
    att, found = kl.fit_attributable(mjd[..., 0], ra, dec, observer, noise * ARCSEC), []
    for size, solver in ((2, kl.link2), (3, kl.link3)):
        atts = [att[:, k] for k in range(size)]
        solutions = solver(*atts)
        raw = kl.Orbit(*(part[:, :, size - 2] for part in kl.preliminary_orbits(atts, solutions)))
        refined = kl.refine(atts, solutions)
        found += [
            errors(truth, raw, solutions.valid),
            errors(truth, refined.orbit, refined.accepted),
        ]
    solved = [error[np.isfinite(error).all(axis=1)] for error in found]
    return [
        [*(np.median(own, axis=0) if len(own) > COUNT / 10 else [np.nan] * 6), len(own) / COUNT]
        for own in solved
    ]


def draw(values, results, label, path):
    figure, axes = plt.subplots(
        len(POPULATIONS), 6, figsize=(13, 8), sharex=True, sharey=True, layout="constrained"
    )
    for row, population in zip(axes, POPULATIONS, strict=True):
        for k, ax in enumerate(row):
            for m, (method, style) in enumerate(METHODS.items()):
                ax.loglog(
                    values, np.array(results[population])[:, m, k], style, marker=".", label=method
                )
            ax.set(title=ELEMENTS[k] if population == POPULATIONS[0] else "")
            ax.grid(alpha=0.3)
        row[0].set_ylabel(population)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.supxlabel(label)
    figure.supylabel("median error")
    figure.savefig(path, dpi=72)


folder = Path(sys.argv[1] if sys.argv[1:] else ".")
cases = {population: {gap: observe(population, gap) for gap in GAPS} for population in POPULATIONS}
by_noise = {
    population: [medians(own[730], noise) for noise in NOISES] for population, own in cases.items()
}
by_gap = {population: [medians(own[gap], 0.1) for gap in GAPS] for population, own in cases.items()}
draw(NOISES, by_noise, "noise (arcsec), at gaps of two years", folder / "sensitivity_noise.png")
draw(GAPS, by_gap, "gap (days), at 0.1 arcsec", folder / "sensitivity_gap.png")
print(f"{'':<26}" + "".join(f"{name:>20}" for name in ELEMENTS) + "  solved")
for population in POPULATIONS:
    for method, row in zip(METHODS, by_noise[population][NOISES.index(0.1)], strict=True):
        print(
            f"{population:<11}{method:<15}"
            + "".join(f"{value:20.1e}" for value in row[:6])
            + f"{row[6]:8.0%}"
        )
