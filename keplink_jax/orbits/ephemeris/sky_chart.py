"""A picture of where to look."""

import io
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from keplink_jax.astrometry.orbit_classes import shape_of
from keplink_jax.kernels.constants import ARCSEC, NEAR_EARTH_AU
from keplink_jax.orbits.ephemeris.ellipses import HELD, HELD_CHI2
from keplink_jax.orbits.ephemeris.regions import Region

if TYPE_CHECKING:  # matplotlib is slow to import, so the function that needs it does that itself
    from matplotlib.axes import Axes

MOST_PANELS, _COLUMNS, _PANEL_INCHES = 12, 3, 4.2
_UNITS = ((3600.0, "deg"), (60.0, "arcmin"), (1.0, "arcsec"))  # in arcsec
_MARGIN = 1.3  # times the ellipse's reach


def _draw(ax: "Axes", region: Region) -> None:
    if np.isnan(covariance := region.covariance[0]).any():
        ax.text(0.5, 0.5, "no region", ha="center", transform=ax.transAxes)
        return
    turn = np.linspace(0, 2 * np.pi, 200)
    ring = np.linalg.cholesky(covariance) @ np.array([np.cos(turn), np.sin(turn)]) / ARCSEC
    reach = _MARGIN * HELD_CHI2**0.5 * np.abs(ring).max()
    unit, name = next((own for own in _UNITS if reach > 2 * own[0]), _UNITS[-1])
    if region.samples:
        near = shape_of(region.samples.states).q < NEAR_EARTH_AU
        size = 2 + 40 * np.sqrt(region.samples.weight / region.samples.weight.max())
        for own, colour, kind in ((~near, "tab:blue", "other"), (near, "tab:orange", "near-Earth")):
            label = f"{kind} orbits, {region.samples.weight[own].sum():.1%}"
            east, north = region.points[0, own].T / ARCSEC / unit
            ax.scatter(east, north, size[own], colour, alpha=0.6, linewidths=0, label=label)
    ax.plot(*ring * HELD_CHI2**0.5 / unit, color="black", linewidth=1, label=f"{HELD:.0%} ellipse")
    ax.plot(0, 0, "+", color="black", markersize=10)
    limits = (-reach / unit, reach / unit)
    ax.set(xlim=limits[::-1], ylim=limits, xlabel=f"east ({name})", ylabel=f"north ({name})")
    ax.set_aspect("equal")
    ax.legend(fontsize="small")


def chart_regions(panels: Sequence[tuple[str, Region]], image_format: str) -> bytes:
    """A panel for each title and region of one time, with east to the left as on the sky."""
    from matplotlib.figure import Figure

    columns = min(max(len(panels), 1), _COLUMNS)
    rows = max(-(-len(panels) // columns), 1)
    figure = Figure((_PANEL_INCHES * columns, (_PANEL_INCHES + 0.3) * rows), layout="constrained")
    for k, (title, region) in enumerate(panels):
        ax = figure.add_subplot(rows, columns, k + 1)
        ax.set_title(title, fontsize="medium", parse_math=False)
        _draw(ax, region)
    figure.savefig(image := io.BytesIO(), format=image_format, dpi=100)
    return image.getvalue()
