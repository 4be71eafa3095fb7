"""Putting an 80-column record back in its columns, after mail, a web page or an editor."""

import re
import unicodedata

WIDTH = 80
_HEAD_WIDTH = 15  # the columns before the date: name, asterisk and two notes
_DATE_WIDTH, _ANGLE_WIDTH, _MIDDLE_WIDTH = 17, 12, 45  # the last from the date to the station
_TAB_STOPS = (8, 4, 2)

_LOOKALIKES = {
    **dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2014\u2212"), "-"),
    **dict.fromkeys(map(ord, "\u00ad\u200b\u200c\u200d\u200e\u200f\u2060\ufeff"), ""),
}
_SPELT_SPACE = re.compile("&nbsp;|&#160;|=C2=A0|=A0|=20(?!\\d\\d )|\u00c2\u00a0")
_QUOTED = re.compile(r"^ {0,3}>(?: ?>)*(?: |$)")
DATE = re.compile(r"(?P<year>\d{4})(?:\s+|[a-z])(?P<month>\d\d)\s+(?P<day>\d\d[.,]\d+)")
LIKE_A_RECORD = re.compile(r"\d\d\s+\d\d[.,]\d")
_STATION = r"(?P<station>(?=.{0,2}\d)[0-9A-Za-z]{3})"
# From the date on, where every field is in its columns. A remark may follow.
_INTACT = re.compile(
    rf"(?P<record>\d{{4}}[ a-z]\d\d [ \d]\d\.(?=.{{8}} |.{{6}}[12] ).{{51}}{_STATION})"
    r"(?P<remark> .*)?"
)
# The same where only the order of the fields is left; and so for the two kinds of second line.
_OPTICAL = re.compile(
    r"\d{4}[ a-z]+\d\d +(?P<day>\d\d\.(?:\d{6}|\d{1,5}(?= ))) *"
    r"(?P<ra>\d\d +\d\d +\d\d\.\d{1,3}) *"
    r"(?P<dec>(?:[-+]|(?<= ))\d\d +\d\d +\d\d(?:\.\d{1,2})?) +"
    r"(?:(?P<magnitude>\d\d?(?:\.\d{0,2})?)(?![\d.]) *)?"
    r"(?P<letters>[^ .]{1,2}?)?(?: *(?P<reference>[^ .]{5})| *(?<= ))" + _STATION
)
_SIGNED = r" *([-+] *\d*\.\d+)"
_SECOND_END = r" +(?:[^ .]{5})?(\w{3})"  # a reference, and the station
_IN_SPACE = re.compile(rf"\d{{4}} +\d\d +(\d\d\.\d{{1,6}}?) *([12]){_SIGNED * 3}{_SECOND_END}")
_ROVING = re.compile(
    rf"\d{{4}} +\d\d +(\d\d\.\d{{1,6}}?) *1 +([\d.]+){_SIGNED} +(-?\d+){_SECOND_END}"
)
# Before the date: a name, perhaps an asterisk, and up to two notes.
_HEAD = re.compile(
    r"(?P<name>[^ *]+)(?: *(?P<star>\*) *| +)(?:(?P<note>\S) ?)??(?P<kind>[A-Za-z])?"
)
_NUMBER = r"(?:[0-9A-Za-z]\d{4}|~\w{4}|\d{4}[PDI]|[EMJSUN]\d{3}S)"


class Unreadable(Exception):
    """Says why a line is no record, or has more than one reading."""


def unspoiled(line: str) -> str:
    """With plain spaces and minus signs, and without the marks of a quotation."""
    line = _SPELT_SPACE.sub(" ", line).replace("=09", "\t")
    if not line.isascii():
        date = re.search(r"\d{4}.\d\d.\d\d", line)
        if date and "\ufffd" in line[date.start() :]:  # a code page's no-break space, unread
            line = line.replace("\ufffd", " ")
        line = "".join(" " if unicodedata.category(own) == "Zs" else own for own in line)
    line = _QUOTED.sub("", line.translate(_LOOKALIKES)).rstrip(" \t\f,;")
    return line[1:-1] if len(line) > 1 and line[0] == line[-1] == '"' else line


def _head(text: str, *, spaces_kept: bool, published: bool) -> str:
    """The columns before the date."""
    shifted = text.lstrip().rjust(_HEAD_WIDTH)
    indent = len(shifted) - len(shifted.lstrip())
    is_placed = indent in (0, 5) or (indent == 4 and shifted[indent] in "CPDXIAS")
    is_placed = len(text) == _HEAD_WIDTH or (is_placed and shifted[12] in " *")
    if spaces_kept and is_placed and len(shifted) == _HEAD_WIDTH:
        return text if len(text) == _HEAD_WIDTH else shifted
    if (parts := _HEAD.fullmatch(text.lstrip())) is None:
        raise Unreadable(f"{text.strip()!r} before the date is no name with its notes")
    name = parts["name"]
    if re.fullmatch(_NUMBER, name):
        if name[0].isalpha() and not published:
            raise Unreadable(f"its columns are lost, so {name!r} may be a packed number or a name")
    elif re.fullmatch(r"[CPDXIAS][A-L]\d\d\w{4}", name):
        name = name.rjust(12)
    elif len(name) <= 7:
        name = " " * 5 + name
    elif len(name) > 12:
        raise Unreadable(f"the name {name!r} is longer than its 12 columns")
    return name.ljust(12) + "".join(parts[own] or " " for own in ("star", "note", "kind"))


def _optical(found: re.Match[str]) -> str:
    ra, dec = (" ".join(found[angle].split()) for angle in ("ra", "dec"))
    whole, point, decimals = (found["magnitude"] or "").partition(".")
    letters = found["letters"] or ""
    # One letter is the band, unless there is no magnitude or it touches the reference.
    touches = found.end("letters") == found.start("reference")
    letters = letters.rjust(2) if touches or not whole else letters.ljust(2)
    return (
        f"{found['day']:9}{ra:12}{dec if dec[0] in '+-' else ' ' + dec:12}{'':9}"
        f"{whole:>2}{point + decimals:3}{letters}{found['reference'] or '':5}{found['station']}"
    )


def _from_the_day(body: str, kind: str, *, spaces_kept: bool) -> str:
    """The fields from the day on, told apart by their forms."""
    if kind in "st" and (found := _IN_SPACE.fullmatch(body)):
        day, unit, *axes, station = found.groups()
        middle = " ".join([unit, *(own[0] + own[1:].strip().rjust(10) for own in axes)])
    elif kind in "vw" and (found := _ROVING.fullmatch(body)):
        day, longitude, latitude, height, station = found.groups()
        middle = f"1 {longitude:10} {latitude.replace(' ', ''):10} {height:>5}"
    elif kind in "RrQq" and (found := DATE.match(body)):  # radar, whose numbers are lost
        day, middle, station = found["day"][:9], "", body[-3:]
    elif found := _OPTICAL.fullmatch(body):
        ra, dec = found.start("ra"), found.start("dec")
        if spaces_kept and (ra < _DATE_WIDTH or dec - ra < _ANGLE_WIDTH):
            raise Unreadable("a character is missing from its date or right ascension")
        return _optical(found)
    else:
        raise Unreadable("its date is not followed by a full position and a station")
    return f"{day:9}{middle:{_MIDDLE_WIDTH}}{station}"


def _with_sign(record: str) -> str:
    """Some programs print -1 for -01."""
    before, dec = record[:44], record[44:]
    if record[14] not in "svwtRrQq":
        dec = re.sub(r"^ ([-+])(\d)", r"\g<1>0\2", dec)
    return before + dec


def repaired(line: str, *, remark_allowed: bool = True) -> str:
    """The one record that an `unspoiled` line holds. Raises `Unreadable`."""
    for stops in _TAB_STOPS if "\t" in line else ():
        if _INTACT.fullmatch(expanded := line.expandtabs(stops), _HEAD_WIDTH):
            line = expanded
            break
    if (date := DATE.search(line)) is None:
        raise Unreadable("it has no date of the form 2021 03 14.41234")
    if not line.isascii():
        raise Unreadable("it has letters beyond ASCII")
    spaces_kept = "\t" not in line and " " * 3 in line[date.start() :]
    line = line.replace("\t", " ")
    text, body = line[: date.start()], re.sub(r"(?<=\d),(?=\d)", ".", line[date.start() :])
    intact = _INTACT.fullmatch(body) if spaces_kept else None
    head = _head(text, spaces_kept=spaces_kept, published=body[-4] != " ")
    remark = intact and intact["remark"]
    if remark and (not remark_allowed or LIKE_A_RECORD.search(remark)):
        raise Unreadable("it goes on after its station")
    if intact:
        record = head + intact["record"]
    else:
        rest = _from_the_day(body, head[-1], spaces_kept=spaces_kept)
        record = f"{head}{date['year']} {date['month']} {rest}"
    if len(record) != WIDTH or not record.isprintable():
        raise Unreadable("a field is too wide for its columns, or holds a control character")
    return _with_sign(record)
