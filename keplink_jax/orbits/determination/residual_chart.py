"""A picture of some objects' residuals against time."""

import io
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from keplink_jax.astrometry.timescales import iso_dates
from keplink_jax.orbits.determination.residuals import DELAY, DOPPLER, OPTICAL

if TYPE_CHECKING:  # matplotlib is slow to import, so the function that needs it does that itself
    from matplotlib.axes import Axes

MOST_OBJECTS, _PANEL_INCHES = 12, (4.6, 2.6)
_REACH = 1.5  # of the scale, times the largest residual that is kept


def _draw(ax: "Axes", rows: pa.Table, values: np.ndarray, label: str) -> None:
    """One that is beyond the scale is an arrow on its edge."""
    rejected = rows["rejected"].to_numpy() == 1
    dates = iso_dates(np.nan_to_num(rows["mjd_utc"].to_numpy())).astype("datetime64[us]")
    reach = _REACH * np.nanmax(np.abs(values[~rejected]), initial=1e-3)
    ax.axhline(0, color="grey", linewidth=0.5)
    for shown, marker, colour in (
        (~rejected, ".", "tab:blue"),
        (rejected & (np.abs(values) <= reach), "x", "tab:red"),
        (values > reach, "^", "tab:red"),
        (values < -reach, "v", "tab:red"),
    ):
        ax.plot(dates[shown], values[shown].clip(-reach, reach), marker, color=colour, markersize=4)
    ax.set(ylabel=label, ylim=(-1.08 * reach, 1.08 * reach))


def chart_residuals(residuals: pa.Table, image_format: str) -> bytes:
    """A row of panels for each of the first objects that have an orbit. Outliers are red."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    known = pc.field("residual_ra_arcsec").is_valid() | pc.field("radar_residual").is_valid()
    residuals = residuals.filter(known)
    names = residuals["object"].unique().to_pylist()[:MOST_OBJECTS]
    residuals = residuals.filter(pc.field("object").isin(pa.array(names, pa.string())))
    kinds = [own for own in (DELAY, DOPPLER) if own in residuals["kind"].to_pylist()]
    shape = max(len(names), 1), 2 + len(kinds)
    figure = Figure(tuple(np.multiply(_PANEL_INCHES, shape[::-1])), layout="constrained")
    with rc_context({"date.converter": "concise"}):
        for name, axes in zip(names, figure.subplots(*shape, squeeze=False), strict=False):
            own = residuals.filter(pc.field("object") == name)
            axes[0].set_title(name, loc="left", parse_math=False)
            rows = own.filter(pc.field("kind") == OPTICAL)
            for ax, axis, label in zip(axes, ("ra", "dec"), ("east", "north"), strict=False):
                _draw(ax, rows, rows[f"residual_{axis}_arcsec"].to_numpy(), f"{label} (arcsec)")
            for ax, kind in zip(axes[2:], kinds, strict=True):
                rows = own.filter(pc.field("kind") == kind)
                sigmas = rows["radar_residual"].to_numpy() / rows["radar_sigma"].to_numpy()
                _draw(ax, rows, sigmas, f"radar {kind} (sigmas)")
                ax.set_visible(len(rows) > 0)
        figure.savefig(image := io.BytesIO(), format=image_format, dpi=100)
    return image.getvalue()
