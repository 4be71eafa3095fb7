"""The objects of a result that are no asteroids: interstellar ones, moons and satellites."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from jaxtyping import Bool, Shaped

from keplink_jax.astrometry.centres import SUN, THE_EARTH
from keplink_jax.astrometry.orbit_classes import UNBOUND_SIGMAS
from keplink_jax.kernels.constants import AU_KM, DAY_S, MU
from keplink_jax.runtime.messages import some_names

# km/s far from the Sun. The planets have thrown no known comet out at more than 4.
_INTERSTELLAR_SPEED = 5.0


def centres_in(table: pa.Table) -> Shaped[np.ndarray, "rows"]:
    """An earlier release's orbits are all about the Sun. A row with no orbit has no name."""
    has_column = "centre" in table.column_names
    return table["centre"].to_numpy() if has_column else np.full(len(table), SUN, object)


def is_interstellar(table: pa.Table) -> Bool[np.ndarray, "rows"]:
    a, e, sigma = (table[name].to_numpy().astype(float) for name in ("a_au", "e", "sigma_e"))
    is_fast = -MU / a > (_INTERSTELLAR_SPEED * DAY_S / AU_KM) ** 2
    return np.asarray(is_fast & (e - 1 > UNBOUND_SIGMAS * sigma) & (centres_in(table) == SUN))


def unusual_remarks(table: pa.Table, named_by: str = "linkage") -> Iterator[str]:
    """Of a table of linkages, or one of `fit`."""
    names, centre = table[named_by].to_numpy(), centres_in(table)
    if len(rows := np.flatnonzero(is_interstellar(table))):
        e = table["e"].to_numpy()
        described = [f"{names[k]} (e = {e[k]:.2f})" for k in rows]
        yield f"POSSIBLY INTERSTELLAR: {some_names(described)}"
    for planet in sorted(set(centre) - {SUN, ""}):
        own = some_names(names[centre == planet].tolist())
        if planet == THE_EARTH.name:
            yield f"bound to the Earth, and so probably artificial: {own}"
        else:
            yield f"probably in orbit about {planet}: {own}"
