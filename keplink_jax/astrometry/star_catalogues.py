"""The biases of the star catalogues against Gaia DR2, from Eggl et al. (2020)."""

from functools import cache

import healpix
import jpl_debias_2018 as debias
import numpy as np
from jaxtyping import Float

from keplink_jax.astrometry.records import Records
from keplink_jax.kernels.constants import ARCSEC, J2000_MJD

# In the table's order, under the names of ADES.
_CATALOGUES = (
    *("USNOA1", "USNOSA1", "USNOA2", "USNOSA2", "UCAC1", "Tyc2", "GSC1.1", "GSC1.2", "ACT"),
    *("GSCACT", "SDSS8", "USNOB1", "PPM", "UCAC4", "UCAC2", "PPMXL", "UCAC3", "NOMAD", "CMC14"),
    *("2MASS", "SDSS7", "CMC15", "SSTRC4", "URAT1", "Gaia1", "UCAC5"),
)
_LEFT_ALONE = ("Tyc2", "ACT", "Gaia1", "UCAC5")  # as at JPL: they are too good to gain by it
_FIELDS = ((0, 8), (8, 15), (15, 22), (22, 29))  # to the east and north; then their yearly drift
_CATALOGUE_WIDTH = _FIELDS[-1][1]
_LINE_WIDTH = _CATALOGUE_WIDTH * len(_CATALOGUES) + len(" \n")


@cache
def _lines() -> np.ndarray:
    """One for each tile of the sky. They stay on disk, since an object needs few of them."""
    whole = np.memmap(debias.bias_dat, np.uint8, "r")
    return whole[-debias.NPIX * _LINE_WIDTH :].reshape(debias.NPIX, _LINE_WIDTH)


def catalogue_biases(records: Records) -> Float[np.ndarray, "n 2"]:
    """To the east and north in rad, to be taken from each place. Zero for other catalogues."""
    catalogue, (ra, dec) = records.catalog, np.radians([records.ra_deg, records.dec_deg])
    biases = np.zeros((len(records), 2))
    for name in set(catalogue).intersection(_CATALOGUES).difference(_LEFT_ALONE):
        rows, start = catalogue == name, _CATALOGUE_WIDTH * _CATALOGUES.index(name)
        tile = healpix.ang2pix(debias.NSIDE, np.pi / 2 - dec[rows], ra[rows])
        texts = ((_lines()[tile, start + a : start + b], b - a) for a, b in _FIELDS)
        numbers = np.hstack([text.view(f"S{width}").astype(float) for text, width in texts])
        years = (records.mjd_tt[rows, None] - J2000_MJD) / 365.25
        biases[rows] = (numbers[:, :2] + years * numbers[:, 2:] / 1000) * ARCSEC
    return biases
