"""The bands, star catalogues, modes and names that the MPC takes, from what people write."""

import re

from keplink_jax.io.observations.designations import usual_name
from keplink_jax.io.observations.obs80_codes import CATALOGS

_LETTERS = {"L": "ugrizy", "P": "grizwy", "S": "griz", "A": "oc"}  # Rubin, Pan-STARRS, Sloan, ATLAS
BANDS = {
    *(survey + letter for survey, letters in _LETTERS.items() for letter in letters),
    *("Uj", "Bj", "Vj", "Rc", "Ic", "VR", "G", "Gb", "Gr", "W"),
    *"UBVRIgrizwyocJHKY",  # deprecated, but taken
}
_SURVEYS = {"X05": "L", "F51": "P", "F52": "P"} | dict.fromkeys(("T05", "T08", "M22", "W68"), "A")
# A band's letter with its survey's name, or with the prime or the p of Sloan's filters.
_SPELT_BANDS = {
    r"(?i:lsst|rubin)[ _-]?([ugrizy])": "L",
    r"(?i:ps1?)[ _-]?([grizwy])": "P",
    r"(?i:sdss|sloan)[ _-]?([griz])'?|([griz])['p\u2019\u2032]|S([GRIZ])": "S",
    r"(?i:atlas)[ _-]?([oc])": "A",
    r"(?:(?i:ztf)[ _-]?|z)([gri])": "",
}
CURRENT_CATALOGS = (
    *("Gaia3", "Gaia3E", "Gaia2", "Gaia1", "Gaia_2016", "Gaia_Int", "PS1_DR1", "PS1_DR2"),
    *("ATLAS2", "UCAC5", "UCAC4", "URAT1", "2MASS", "NOMAD", "PPMXL", "UBSC"),
)
MODES = ("CCD", "CMO", "VID", "TDI", "OCC")
OLD_MODES = ("PHO", "ENC", "PMT", "MIC", "MER")  # of ADES, but not of a new submission

_WORD = r"[^\W\d_]"
_INITIALS = rf"(?:{_WORD}{{1,2}}\.-?\s*|{_WORD}\s+)+"
_SURNAME = rf"{_WORD}(?:{_WORD}|[ '\u2019-])+(?:,? [JS]r\.)?"
_PERMANENT = re.compile(r"\d+([PDI](-[A-Z]{1,2})?)?|[A-Z][a-z]+ \d+")
_LIKE_A_DESIGNATION = re.compile(r"\d+[PDI]?|(19|20)\d\d[_-]?[A-HJ-Y][A-HJ-Z]\d*")


def band_for(written: str, station: str) -> str:
    """Empty if it is none that the MPC takes, such as a clear filter."""
    if len(written) == 1 and (own := _SURVEYS.get(station, "") + written) in BANDS:
        return own
    for pattern, survey in _SPELT_BANDS.items():
        if found := re.fullmatch(pattern, written):
            return survey + next(filter(None, found.groups())).lower()
    return written if written in BANDS else ""


def _bare(name: str) -> str:
    return re.sub(r"[ _.-]", "", name.lower())


_CATALOGS = {_bare(name): name for name in CATALOGS.values()}
_CATALOGS |= {f"gaiadr{k}": f"Gaia{k}" for k in (1, 2, 3)} | {"gaiaedr3": "Gaia3E"}


def catalog_for(written: str) -> str:
    """Its name in ADES, which may be a deprecated one; empty if it has none."""
    return _CATALOGS.get(_bare(written), "")


def mode_for(written: str) -> str:
    """Empty if ADES has no such mode."""
    mode = {"CMOS": "CMO", "VIDEO": "VID"}.get(written.upper(), written.upper())
    return mode if mode in (*MODES, *OLD_MODES) else ""


def person_for(written: str) -> str:
    """Initials and surname; empty if it is not clear which words are the surname."""
    name = " ".join(written.split())
    if found := re.fullmatch(rf"({_WORD}){_WORD}+ ((?:{_INITIALS})?(?:{_WORD}|['-]){{2,}})", name):
        name = f"{found[1]}. {found[2]}"
    if not (found := re.fullmatch(rf"({_INITIALS})({_SURNAME})", name)) or not name[0].isupper():
        return ""
    initials = re.findall(rf"({_WORD}+)\.?(-?)", found[1])
    return "".join(f"{letter}.{hyphen or ' '}" for letter, hyphen in initials) + found[2]


def is_permanent(designation: str) -> bool:
    return _PERMANENT.fullmatch(designation) is not None


def is_temporary_name(name: str) -> bool:
    """A trkSub that cannot be taken for a designation, packed or not."""
    is_trksub = re.fullmatch(r"[A-Za-z0-9_-]{1,8}", name) is not None
    return is_trksub and usual_name(name) == name and not _LIKE_A_DESIGNATION.fullmatch(name)
