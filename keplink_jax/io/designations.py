"""The MPC's packed designations. The library does the arithmetic; this adds the forms it lacks."""

import re

import mpc_designation

_PLANETS = {"E": "Earth", "M": "Mars", "J": "Jupiter", "S": "Saturn", "U": "Uranus", "N": "Neptune"}
_PROVISIONAL = re.compile(
    r"[A-L]\d\d[A-HJ-Y][0-9A-Za-z]\d[A-HJ-Z]|_[A-Za-z0-9][A-HJ-Y][0-9A-Za-z]{4}|(PL|T[123])S\d{4}"
)


def _unpack(packed: str) -> str:
    try:
        return str(mpc_designation.unpack(packed))
    except (mpc_designation.MPCDesignationError, ValueError, KeyError, IndexError):
        return packed


def read_designation(field: str) -> tuple[str, str]:
    """The tracklet name and the unpacked designation in columns 1 to 12 of an 80-column record.

    An observer's temporary name can look just like a packed provisional designation, so the tracklet
    keeps such a name as written.
    """
    number, name = field[:5].strip(), field[5:].strip()
    if not number:
        return name, _unpack(name) if _PROVISIONAL.fullmatch(name) else ""
    if len(number) == 1 and field[4] in "CPDXIAS":
        return number + name, _unpack(number + name)
    if re.fullmatch(r"[EMJSUN]\d{3}S", number):
        designation = f"{_PLANETS[number[0]]} {int(number[1:4])}"
    elif re.fullmatch(r"\d{4}[CPDXIA]", number):
        fragment = re.fullmatch(r"(?:[A-L]\d\d[A-Z]\w\d)?([a-z]{1,2})", name)
        designation = f"{int(number[:4])}{number[4]}" + (f"-{fragment[1].upper()}" if fragment else "")
    elif re.fullmatch(r"[0-9A-Za-z]\d{4}|~[0-9A-Za-z]{4}", number):
        designation = _unpack(number)
    else:
        return field.strip(), ""  # a long private name
    return designation, designation
