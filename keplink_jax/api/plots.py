"""Figures, drawn with matplotlib."""

from pathlib import Path
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from keplink_jax.io.source import FilePath
from keplink_jax.kernels.gronchi.attributable import Attributable, batch_of
from keplink_jax.kernels.gronchi.equal_momenta import equal_momenta
from keplink_jax.kernels.gronchi.integrals import momentum_terms, sight_of
from keplink_jax.kernels.gronchi.link2 import curves, link2
from keplink_jax.runtime.errors import InputError, Option

if TYPE_CHECKING:  # matplotlib is slow to import, so the function that needs it does that itself
    from matplotlib.axes import Axes

_FORMATS = ("png", "pdf", "svg")
_GRID_POINTS = 500  # along each axis: about one to a pixel


def chart_format(plot: FilePath) -> str:
    if (kind := Path(plot).suffix.lower().lstrip(".")) not in _FORMATS:
        raise InputError(f"{Option.PLOT} {plot}: its name must end in .png, .pdf or .svg")
    return kind


def plot_curves(
    first: Attributable,
    second: Attributable,
    *,
    limits: tuple[float, float] = (-1.0, 4.0),
    ax: "Axes | None" = None,
) -> "Axes":
    """The paper's figure for one pair: p1 = 0, p2 = 0 and q = 0, with Link2's solutions.

    Args:
        first, second: Single attributables, of the batch shape ().
        limits: The least and greatest distance on both axes, au.
        ax: Where to draw; by default on a new figure.

    Returns:
        The axes.

    >>> from matplotlib.figure import Figure
    >>> from keplink_jax.paper import MOSSOTTI
    >>> ax = plot_curves(*MOSSOTTI.attributables(), limits=(0, 3), ax=Figure().subplots())
    >>> [line.get_label() for line in ax.lines]
    ['$p_1 = 0$', '$p_2 = 0$', '$q = 0$', 'bound solution']
    """
    for name, att in (("first", first), ("second", second)):
        if np.prod(shape := batch_of(name, att)) != 1:
            raise ValueError(f"{name} must be a single attributable, and has the shape {shape}")
    if np.shape(limits) != (2,):
        raise ValueError(f"limits must be two distances, not {limits}")
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=(5.5, 5.5))
    sights = sight_of(first), sight_of(second)
    momenta = equal_momenta(*map(momentum_terms, sights))
    rho1, rho2 = jnp.meshgrid(*[jnp.linspace(*limits, _GRID_POINTS)] * 2)
    p1, p2 = curves(sights, momenta, rho1, rho2)
    q = momenta.q(rho1, rho2)
    for name, value, colour in (("p_1", p1, "tab:red"), ("p_2", p2, "tab:blue"), ("q", q, "black")):
        ax.contour(rho1, rho2, value, [0], colors=colour, linewidths=1.2)
        ax.plot([], [], color=colour, label=f"${name} = 0$")
    found = link2(first, second)
    ax.plot(*np.asarray(found.rho[found.valid]).T, "o", color="tab:green", label="bound solution")
    ax.set(xlabel=r"$\rho_1$ (au)", ylabel=r"$\rho_2$ (au)", xlim=limits, ylim=limits)
    ax.set_aspect("equal")
    ax.legend(loc="upper left")
    return ax
