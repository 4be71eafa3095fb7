"""The MPC's packed designations. A library does the arithmetic; this adds the forms it lacks."""

import re
from dataclasses import replace
from typing import NamedTuple

import mpc_designation
import numpy as np

from keplink_jax.astrometry.records import Ledger, Records
from keplink_jax.io.tabular.spelling import as_it_looks
from keplink_jax.runtime.groups import factorize

_PLANETS = {"E": "Earth", "M": "Mars", "J": "Jupiter", "S": "Saturn", "U": "Uranus", "N": "Neptune"}
_PROVISIONAL = re.compile(
    r"[A-L]\d\d[A-HJ-Y][0-9A-Za-z]\d[A-HJ-Z]"  # the usual form
    r"|_[A-Za-z0-9][A-HJ-Y][0-9A-Za-z]{4}"  # the extended one
    r"|(PL|T[123])S\d{4}"  # the four surveys
)
_COMET = re.compile(r"[CPDXIA]/|\d+[PDI](-|$)")
# In the names that catalogues give for reading: a comet's, an asteroid's number, and a provisional
# one. A comet's fragment comes after its number or after its discoverers.
_NUMBERED_COMET = re.compile(r"(\d+[PDI])(?:-([A-Z]{1,2}))?(?:/.*?(?:-([A-Z]{1,2}))?)?(?: \(.*\))?")
_READABLE = re.compile(
    r"([CPDXIA]/-?\d+ [A-Z]\w*(?:-[A-Z]{1,2})?)(?: .*)?"
    r"|\(?([\dA]\d{3} (?:[A-Z]{2}\d*|P-L|T-[123]))\)?"
    r"|\(?(\d+)\)?(?: .*)?"
)
_PACKED = re.compile(
    rf"{_PROVISIONAL.pattern}|[A-Za-z]\d{{4}}|~[0-9A-Za-z]{{4}}|\d{{4}}[PDI]"
    r"|[CPDXIA][A-L]\d\d[A-HJ-Y][0-9A-Za-z]\d[0-9A-Za-z]"
)
_NUMBER, _NAME = slice(0, 5), slice(5, 12)


class Named(NamedTuple):
    tracklet: str
    designation: str  # unpacked; empty if there is none
    provisional: str = ""  # beside a number


def unpacked(text: str) -> str:
    """As it is, if it is no packed designation."""
    try:
        return str(mpc_designation.unpack(text))
    except (mpc_designation.MPCDesignationError, ValueError, KeyError, IndexError):
        return text


def read_designation(field: str) -> Named:
    """What columns 1 to 12 of an 80-column record say.

    An observer's temporary name can look just like a packed provisional designation, so the
    tracklet keeps such a name as written.
    """
    number, name = field[_NUMBER].strip(), field[_NAME].strip()
    if not number:
        return Named(name, unpacked(name) if _PROVISIONAL.fullmatch(name) else "")
    if re.fullmatch(r" {4}[CPDXIAS]", field[_NUMBER]):  # a comet's or satellite's letter alone
        return Named(number + name, unpacked(number + name))
    if moon := re.fullmatch(r"(?P<planet>[EMJSUN])(?P<number>\d{3})S", number):
        designation = f"{_PLANETS[moon['planet']]} {int(moon['number'])}"
    elif comet := re.fullmatch(r"(?P<number>\d{4})(?P<kind>[CPDXIA])", number):
        fragment = re.fullmatch(r"(?:[A-L]\d\d[A-Z]\w\d)?(?P<letters>[a-z]{1,2})", name)
        suffix = f"-{fragment['letters'].upper()}" if fragment else ""
        designation = f"{int(comet['number'])}{comet['kind']}{suffix}"
    elif re.fullmatch(r"[0-9A-Za-z]\d{4}|~[0-9A-Za-z]{4}", number):
        designation = unpacked(number)
    else:
        return Named(field.strip(), "")  # a long private name
    return Named(designation, designation, unpacked(name) if _PROVISIONAL.fullmatch(name) else "")


def packed(designation: str) -> str:
    """Empty if it is none of the MPC's, such as a survey's own name for an object."""
    if re.fullmatch(r"[1-9]\d{0,3}I", designation):
        return designation.zfill(5)
    try:
        return str(mpc_designation.pack(designation)) if designation else ""
    except (mpc_designation.MPCDesignationError, ValueError, KeyError, IndexError):
        return ""


def is_comet(designation: str) -> bool:
    return _COMET.match(designation) is not None


def designation_in(name: str) -> str:
    """Such as 1 in "1 Ceres (A801 AA)". A name of no known form stays as it is."""
    if comet := _NUMBERED_COMET.fullmatch(spaced := " ".join(name.split())):
        return "-".join(filter(None, comet.groups()))
    found = _READABLE.fullmatch(spaced)
    return next(filter(None, found.groups())) if found else name


def usual_name(name: str) -> str:
    """The unpacked designation, from a packed or a full name, or a spreadsheet's "433.0"."""
    if number := re.fullmatch(r"0*([0-9]+)(?:\.0*)?", name := as_it_looks(name)):
        return number[1]
    return unpacked(name).lstrip("0") if _PACKED.fullmatch(name) else designation_in(name)


def mpc_names(designations: np.ndarray, *, numbers: bool = True) -> np.ndarray:
    """Unpacked; empty if it is none of the MPC's, or a number if no `numbers`."""
    distinct, which = factorize(designations)
    codes = [packed(own) if numbers or not own.isdigit() else "" for own in distinct]
    return np.array([unpacked(code).lstrip("0") if code else "" for code in codes], object)[which]


def under_their_numbers(r: Records, ledger: Ledger) -> Records:
    """A provisional designation that any row gives beside a number is that object in every row."""
    both = (r.provisional != "") & (r.provisional != r.mpc_name) & (r.mpc_name != "")
    if not both.any():
        return r
    numbers = dict(zip(r.provisional[both], r.mpc_name[both], strict=True))
    names, which = factorize(r.mpc_name)
    number = np.array([numbers.get(name, "") for name in names], object)[which]
    joined = number != ""
    ledger.count("observations put under the number of their provisional designation", joined.sum())
    return replace(
        r,
        name=np.where(joined & (r.name == r.designation), number, r.name),
        designation=np.where(joined, number, r.designation),
        mpc_name=np.where(joined, number, r.mpc_name),
    )
