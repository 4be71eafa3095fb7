"""The examples of G. F. Gronchi, "Orbit determination with the Keplerian integrals", as printed.

The observations are by Pan-STARRS 1 (station F51). Epochs are MJD in TT; elements are ecliptic
J2000, in au and degrees. The printed observations are rounded to 0.2 arcsec, so Link2 and Link3
start from the printed attributables.

>>> MOSSOTTI.distances
((1.8802, 2.1774),)
"""

from dataclasses import dataclass, replace

import numpy as np

from keplink_jax.api.observations import Observations
from keplink_jax.api.reading import attributables, read_observations
from keplink_jax.kernels.gronchi.attributable import Attributable

_Rows = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Example:
    """One asteroid's tables.

    Attributes:
        distances: One row for each solution, au.
        preliminary: For each solution in turn, one row of elements and epoch for each attributable.
        least_squares: The elements and epoch of the final fit.
    """

    name: str
    _detections: _Rows  # right ascension and declination (rad), and the time
    _angles: _Rows
    distances: _Rows
    preliminary: _Rows
    least_squares: tuple[float, ...]

    def observations(self) -> Observations:
        """The printed detections, four to a tracklet, with the station's usual error.

        >>> LAPLACE.observations()
        Observations(12 detections in 3 tracklets)
        """
        ra, dec, mjd = np.array(self._detections).T
        names = [f"{self.name}{k // 4 + 1}" for k in range(len(mjd))]
        sigma = np.full(len(mjd), 0.12)
        table = {
            "tracklet": names,
            "mjd_tt": mjd,
            "ra_rad": ra,
            "dec_rad": dec,
            "sigma_arcsec": sigma,
        }
        return read_observations(table, station="F51")

    def attributables(self) -> tuple[Attributable, ...]:
        """The printed angles, with the observer and covariance of a quadratic fit, one by one.

        >>> first, second = MOSSOTTI.attributables()
        >>> first.angles.tolist()
        [4.127242, -0.094234, -0.00316982, 0.00064761]
        """
        whole = replace(attributables(self.observations(), degree=2), angles=np.array(self._angles))
        return tuple(whole[k] for k in range(len(whole)))


MOSSOTTI = Example(
    name="Mossotti",
    _detections=(
        (4.127300, -0.094246, 55679.51169),
        (4.127261, -0.094238, 55679.52398),
        (4.127221, -0.094230, 55679.53664),
        (4.127188, -0.094223, 55679.54709),
        (0.896220, 0.078635, 56600.43378),
        (0.896168, 0.078626, 56600.44773),
        (0.896119, 0.078617, 56600.46130),
        (0.896069, 0.078608, 56600.47489),
    ),
    _angles=(
        (4.127242, -0.094234, -0.00316982, 0.00064761),
        (0.896144, 0.078622, -0.00364403, -0.00065882),
    ),
    distances=((1.8802, 2.1774),),
    preliminary=(
        (3.03055, 0.06436, 11.22246, 104.80204, 117.44122, 5.63111, 55679.51899),
        (3.02287, 0.04015, 11.22246, 104.80204, 114.03999, 188.86754, 56600.44185),
    ),
    least_squares=(3.01802, 0.05755, 11.32849, 104.37041, 146.76038, 66.54688, 56139.99213),
)

LAPLACE = Example(
    name="Laplace",
    _detections=(
        (5.497381, -0.067942, 55794.33902),
        (5.497339, -0.067950, 55794.35011),
        (5.497195, -0.067978, 55794.38807),
        (5.497148, -0.067987, 55794.40021),
        (0.715965, 0.542095, 56226.52009),
        (0.715918, 0.542080, 56226.53117),
        (0.715867, 0.542063, 56226.54334),
        (0.715816, 0.542047, 56226.55525),
        (0.831317, 0.390743, 56358.23971),
        (0.831350, 0.390746, 56358.24497),
        (0.831383, 0.390749, 56358.25023),
        (0.831416, 0.390751, 56358.25550),
    ),
    _angles=(
        (5.497266, -0.067965, -0.00379969, -0.00072536),
        (0.715891, 0.542071, -0.00422693, -0.00136864),
        (0.831367, 0.390747, 0.00622482, 0.00054073),
    ),
    distances=((2.1955, 1.9028, 2.9200), (1.9379, 1.8279, 2.8870)),
    preliminary=(
        (2.86808, 0.30942, 12.13274, 274.68641, 172.31982, 266.26844, 55794.35667),
        (2.64520, 0.13981, 12.13274, 274.68641, 258.53770, 242.07553, 56226.52647),
        (2.59619, 0.03219, 12.13274, 274.68641, 290.50786, 228.16130, 56358.23074),
        (2.64614, 0.11646, 11.78916, 275.69255, 249.45265, 149.80066, 55794.35816),
        (2.64562, 0.11562, 11.78916, 275.69255, 248.51598, 249.78277, 56226.52691),
        (2.64427, 0.11343, 11.78916, 275.69255, 247.58320, 280.66987, 56358.23093),
    ),
    least_squares=(2.64443, 0.11729, 11.79295, 275.66956, 248.45817, 227.09536, 56126.38480),
)
