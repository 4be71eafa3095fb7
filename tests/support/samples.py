"""One invented tracklet in every format, and other small inputs that several tests read."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from oracle import ARCSEC

import keplink_jax as kl
from keplink_jax.api.observations import as_internal
from keplink_jax.io.observations.attributables import attributable_columns
from keplink_jax.io.tabular.write import make_table

OBS80 = """\
     ab12345  C2021 03 14.41250023 59 58.800-00 12 36.00         21.4 wV     F51
     ab12345  C2021 03 14.43750023 59 59.400-00 12 37.80         21.4 wV     F51
     ab12345  C2021 03 14.46250000 00 00.000-00 12 39.60         21.4 wV     F51
"""
CSV = """\
tracklet,mjd_utc,ra_deg,dec_deg,station
ab12345,59287.4125,359.995,-0.21,F51
ab12345,59287.4375,359.9975,-0.2105,F51
ab12345,59287.4625,0.0,-0.211,F51
"""
ADES = """\
trkSub,mode,stn,obsTime,ra,dec
ab12345,CCD,F51,2021-03-14T09:54:00Z,359.995,-0.21
ab12345,CCD,F51,2021-03-14T10:30:00.000Z,359.9975,-0.2105
ab12345,CCD,F51,2021-03-14T11:06:00.0Z,0.0,-0.211
"""
PSV = "# version=2022\n# observatory\n! name Haleakalá\n" + ADES.replace(",", " | ")
ROWS = pd.read_csv(io.StringIO(ADES)).to_dict("records")
_ELEMENTS = ["".join(f"<{k}>{v}</{k}>" for k, v in row.items()) for row in ROWS]
XML = (
    '<ades version="2022">\n'
    + "".join(f"<optical>{fields}</optical>\n" for fields in _ELEMENTS)
    + "</ades>\n"
)
RWO = (
    "version =   2\nerrmod  = 'vfcc17'\nEND_OF_HEADER\n! Design   K T N YYYY MM DD.dd\n"
    + "".join(
        f" ab12345   O C   {line[15:32]}      1.000E-06 {line[32:44]}  1.500E-02    0.120 F"
        f"    0.000   -0.283 {line[44:56]}  1.000E-02    0.120 F    0.000    0.186 21.4 w  0.70"
        "  -0.34   V F51      0.87 1 1\n"
        for line in OBS80.splitlines()
    )
)
DUMP = (
    "-- PostgreSQL database dump\nCOPY public.notes (id, words) FROM stdin;\n1\tnone\n\\.\n"
    "COPY public.obs_sbn (permid, trksub, mode, stn, obstime, ra, dec) FROM stdin;\n"
    + "".join("\\N\t" + line.replace(",", "\t") + "\n" for line in ADES.splitlines()[1:])
    + "\\.\n"
)
TEXTS = {
    **{"obs80": OBS80, "csv": CSV, "ades csv": ADES, "psv": PSV, "xml": XML},
    **{"rwo": RWO, "dump": DUMP, "page": f"<html><body><pre>\n{OBS80}</pre></body></html>\n"},
    "reply": json.dumps([{"ADES_DF": ROWS, "OBS80": OBS80, "XML": None}, 200], indent=1),
    "reply of records": json.dumps([{"ADES_DF": None, "OBS80": OBS80}]),
    "sexagesimal": "tracklet,mjd_utc,ra,dec,station\n"
    + "".join(
        f"ab12345,59287{line[25:32]},{line[32:44].replace(' ', ':')},{line[44:56]},F51\n"
        for line in OBS80.splitlines()
    ),
}
SPACECRAFT = """\
     ab12346  S2021 03 14.50000 10 11 12.13 +14 15 16.1                L     C51
     ab12346  s2021 03 14.50000 1 + 5000.1234 - 4500.5000 +  900.2500        C51
"""
_SERVED = {
    "obscode": "QQ9",
    "longitude": "203.74409",
    "rhocosphi": "0.936241",
    "rhosinphi": "0.351543",
}
STATION_FILES = [
    "station,longitude_deg,rho_cos_phi,rho_sin_phi\nQQ9,203.74409,0.936241,0.351543\n",
    "Code  Long.   cos      sin    Name\nQQ9 203.744090.936241+0.351543A private dome\n",
    json.dumps({"QQ9": {"Longitude": 203.74409, "cos": 0.936241, "sin": 0.351543}}),
    json.dumps({"QQ9": _SERVED}),
    json.dumps([_SERVED, {"obscode": "QQ8", "longitude": None}]),
]


def assert_is_the_sample(obs):
    att = kl.attributables(obs)
    assert obs.tracklets.tolist() == ["ab12345"]
    assert obs.station.tolist() == ["F51"] * 3
    np.testing.assert_allclose(
        np.degrees(att.angles[0]), [359.9975, -0.2105, 0.1, -0.02], rtol=0, atol=2e-8
    )
    assert att.epoch[0] == pytest.approx(59287.4375 + 69.184 / 86400, abs=1e-9)
    assert np.sqrt(att.covariance[0, 3, 3]) / ARCSEC == pytest.approx(
        0.12 / 0.025 / np.sqrt(2), rel=1e-5
    )


def attributable_table(observations, attributables):
    """As `keplink attributables` writes it, but with these attributables."""
    read = as_internal(observations)
    about = {"name": read.names, "station": read.station[read.first_row], "size": read.size}
    return make_table(attributable_columns(attributables, **about))
