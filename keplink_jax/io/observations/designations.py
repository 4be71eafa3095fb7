"""The MPC's packed designations. A library does the arithmetic; this adds the forms it lacks."""

import re
from typing import NamedTuple

import mpc_designation

_PLANETS = {"E": "Earth", "M": "Mars", "J": "Jupiter", "S": "Saturn", "U": "Uranus", "N": "Neptune"}
_PROVISIONAL = re.compile(
    r"[A-L]\d\d[A-HJ-Y][0-9A-Za-z]\d[A-HJ-Z]"  # the usual form
    r"|_[A-Za-z0-9][A-HJ-Y][0-9A-Za-z]{4}"  # the extended one
    r"|(PL|T[123])S\d{4}"  # the four surveys
)
_NUMBER, _NAME = slice(0, 5), slice(5, 12)


class Named(NamedTuple):
    tracklet: str
    designation: str  # unpacked; empty if there is none


def _unpack(packed: str) -> str:
    try:
        return str(mpc_designation.unpack(packed))
    except (mpc_designation.MPCDesignationError, ValueError, KeyError, IndexError):
        return packed


def read_designation(field: str) -> Named:
    """What columns 1 to 12 of an 80-column record say.

    An observer's temporary name can look just like a packed provisional designation, so the
    tracklet keeps such a name as written.
    """
    number, name = field[_NUMBER].strip(), field[_NAME].strip()
    if not number:
        return Named(name, _unpack(name) if _PROVISIONAL.fullmatch(name) else "")
    if re.fullmatch(r" {4}[CPDXIAS]", field[_NUMBER]):  # a comet's or satellite's letter alone
        return Named(number + name, _unpack(number + name))
    if moon := re.fullmatch(r"(?P<planet>[EMJSUN])(?P<number>\d{3})S", number):
        designation = f"{_PLANETS[moon['planet']]} {int(moon['number'])}"
    elif comet := re.fullmatch(r"(?P<number>\d{4})(?P<kind>[CPDXIA])", number):
        fragment = re.fullmatch(r"(?:[A-L]\d\d[A-Z]\w\d)?(?P<letters>[a-z]{1,2})", name)
        suffix = f"-{fragment['letters'].upper()}" if fragment else ""
        designation = f"{int(comet['number'])}{comet['kind']}{suffix}"
    elif re.fullmatch(r"[0-9A-Za-z]\d{4}|~[0-9A-Za-z]{4}", number):
        designation = _unpack(number)
    else:
        return Named(field.strip(), "")  # a long private name
    return Named(designation, designation)
