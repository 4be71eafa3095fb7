"""Default astrometric errors, in arcsec per coordinate."""

import numpy as np

# (independent for each detection, shared by the detections of a tracklet). Rates feel only the first.
_BY_STATION = {
    **dict.fromkeys(("F51", "F52", "568", "T09", "T12", "T14", "W84"), (0.12, 0.08)),
    "X05": (0.07, 0.03),
    "I41": (0.15, 0.10),
    **dict.fromkeys(("645", "673", "H01", "H21", "V00"), (0.25, 0.15)),
    "G96": (0.30, 0.15),
    **dict.fromkeys(("691", "291"), (0.35, 0.20)),
    "703": (0.60, 0.30),
    **dict.fromkeys(("704", "699", "608", "C51"), (0.80, 0.40)),
}
_ANY_OTHER = (0.50, 0.30)
_NOT_DIGITAL = ("PHO", "MIC", "MER", "ENC")
_MJD_1890, _MJD_1950, _MJD_1990 = 11_368, 33_282, 47_892


def station_sigmas(code: str) -> tuple[float, float]:
    return _BY_STATION.get(code, _ANY_OTHER)


def era_floor(mode: np.ndarray, mjd: np.ndarray) -> np.ndarray:
    """The least error of plates and visual measures, by era; zero for digital detectors."""
    floor = np.select([mjd < _MJD_1890, mjd < _MJD_1950], [10.0, 5.0], 2.5)
    analogue = (mjd < _MJD_1990) & (mode != "CCD")
    for name in _NOT_DIGITAL:
        analogue |= mode == name
    return np.where(analogue, floor, 0.0)
