"""The usual classes of orbits, by their osculating elements."""

import numpy as np

NEAR_EARTH_AU = 1.3  # the perihelion distance within which a body is a near-Earth object
# au: the Earth's perihelion and aphelion, the aphelion of Mars, and the axis of Neptune.
_EARTH_NEAREST, _EARTH_FARTHEST, _MARS_FARTHEST, _NEPTUNE = 0.983, 1.017, 1.666, 30.1
NEAR_EARTH_CLASSES = ("Atira", "Aten", "Apollo", "Amor")


def orbit_classes(a_au: np.ndarray, e: np.ndarray, i_deg: np.ndarray) -> np.ndarray:
    """The first that applies. Resonances are judged by the axis alone."""
    q = a_au * (1 - e)
    classes = {
        "unbound": e >= 1,
        "Atira": a_au * (1 + e) < _EARTH_NEAREST,
        "Aten": a_au < 1,
        "Apollo": q < _EARTH_FARTHEST,
        "Amor": q < NEAR_EARTH_AU,
        "Mars-crosser": (q < _MARS_FARTHEST) & (a_au < 3.2),
        "Hungaria": (a_au < 2) & (e < 0.18) & (i_deg > 16) & (i_deg < 34),
        "main belt": (a_au < 3.7) & (q >= _MARS_FARTHEST),
        "Hilda": (a_au > 3.7) & (a_au < 4.2) & (e < 0.35) & (i_deg < 20),
        "Trojan": (a_au > 5.05) & (a_au < 5.4) & (e < 0.3),
        "Centaur": (a_au > 5.5) & (a_au < _NEPTUNE),
        "trans-Neptunian": a_au >= _NEPTUNE,
    }
    return np.select(list(classes.values()), list(classes), "other").astype(object)
