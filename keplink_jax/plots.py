"""Figures, drawn with matplotlib."""

from typing import Any

import numpy as np

from keplink_jax.kernels.attributable import Attributable
from keplink_jax.kernels.integrals import equal_momenta, momentum_terms, sight_of
from keplink_jax.kernels.link2 import curves, link2


def plot_curves(
    first: Attributable, second: Attributable, *, limits: tuple[float, float] = (-1.0, 4.0), ax: Any = None
) -> Any:
    """The paper's figure for one pair: p1 = 0, p2 = 0 and q = 0, between two distances (au). Returns the axes."""
    import matplotlib.pyplot as plt  # slow to import, and only needed here

    ax = ax or plt.subplots(figsize=(5.5, 5.5))[1]
    sights = sight_of(first), sight_of(second)
    momenta = equal_momenta(*map(momentum_terms, sights))
    rho1, rho2 = np.meshgrid(*[np.linspace(*limits, 500)] * 2)
    values = (*curves(*sights, momenta, rho1, rho2), momenta.q(rho1, rho2))
    for value, name, colour in zip(values, ("p_1", "p_2", "q"), ("tab:red", "tab:blue", "black"), strict=True):
        ax.contour(rho1, rho2, value, [0], colors=colour, linewidths=1.2)
        ax.plot([], [], color=colour, label=f"${name} = 0$")
    found = link2(first, second)
    ax.plot(*np.asarray(found.rho[found.valid]).T, "o", color="tab:green", label="bound solution")
    ax.set(xlabel=r"$\rho_1$ (au)", ylabel=r"$\rho_2$ (au)", xlim=limits, ylim=limits, aspect="equal")
    ax.legend(loc="upper left")
    return ax
