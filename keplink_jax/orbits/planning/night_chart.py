"""A picture of one night: how high the first targets stand, and the Moon."""

import io
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from keplink_jax.astrometry.timescales import iso_dates
from keplink_jax.orbits.planning.sky import FULLY_DARK_DEG, ObservingNight, Telescope

MOST_DRAWN = 10  # as many as there are colours that are easy to tell apart


def chart_night(
    night: ObservingNight,
    telescope: Telescope,
    labels: Sequence[str],
    altitude: Float[np.ndarray, "targets times"],
    best_mjd_utc: Float[np.ndarray, "targets"],
    image_format: str,
) -> bytes:
    from matplotlib.figure import Figure  # slow to import

    figure, midnight = Figure((11, 6.5), layout="constrained"), np.floor(night.mjd_utc[0])
    ax, hours = figure.add_subplot(), 24 * (night.mjd_utc - midnight)
    fine = np.linspace(hours[0], hours[-1], 500)
    twilight = np.interp(fine, hours, night.sun_altitude) > FULLY_DARK_DEG
    ax.fill_between(
        fine, 0, 90, where=twilight.tolist(), color="#dbe7f5", linewidth=0, label="twilight"
    )
    ax.axhspan(
        0, telescope.min_altitude_deg, color="black", alpha=0.07, linewidth=0, label="too low"
    )
    lit = f"Moon, {night.moon_lit.mean():.0%} lit" + ", down" * bool(night.moon_altitude.max() < 0)
    ax.plot(hours, night.moon_altitude, "--", color="grey", label=lit)
    for label, own, best in zip(labels, altitude, 24 * (best_mjd_utc - midnight), strict=True):
        (line,) = ax.plot(hours, own, label=label.replace("$", r"\$"))
        ax.plot(best, np.interp(best, hours, own), "o", color=line.get_color(), clip_on=False)
    ticks = np.arange(np.ceil(hours[0]), hours[-1])
    ax.set_xticks(ticks, [f"{hour % 24:02.0f}" for hour in ticks])
    (date,) = iso_dates(np.array([float(night.evening)]), "D")
    title = f"The night of {date} at {night.station}; dots mark the best times"
    ax.set(xlabel="hour (UTC)", ylabel="altitude (degrees)", ylim=(0, 90), title=title)
    ax.margins(x=0)
    figure.legend(loc="outside lower center", ncols=2, fontsize="small", frameon=False)
    figure.savefig(image := io.BytesIO(), format=image_format, dpi=100)
    return image.getvalue()
