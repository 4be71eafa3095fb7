"""Names that look the same are the same, however a keyboard, a web page or an editor spelt them."""

import re
import unicodedata

# Besides Unicode's format and control characters, these show nothing either.
_INVISIBLE = re.compile("[\u034f\u115f\u1160\u3164\ufe00-\ufe0f\uffa0]")
_HYPHENS = str.maketrans(dict.fromkeys("\u2010\u2011\u2212", "-"))
# Cyrillic and Greek letters that a font draws as these Latin ones.
_LOOKALIKES = str.maketrans(
    "\u0430\u0432\u0435\u043a\u043c\u043d\u043e\u0440\u0441\u0442\u0443\u0445\u0456\u0458\u0455"
    "\u03b1\u03b2\u03b5\u03b6\u03b7\u03b9\u03ba\u03bc\u03bd\u03bf\u03c1\u03c4\u03c5\u03c7",
    "abekmhopctyxijsabezhikmnoptyx",
)


def as_it_looks(text: str) -> str:
    """Composed, with plain single spaces and hyphens, and without what is invisible."""
    if text.isascii() and text.isprintable() and "  " not in text:
        return text
    spaced = _INVISIBLE.sub("", " ".join(text.split()))
    shown = "".join(own for own in spaced if unicodedata.category(own) not in ("Cf", "Cc"))
    return " ".join(unicodedata.normalize("NFC", shown).translate(_HYPHENS).split())


def roughly(name: str) -> str:
    """Two names that give the same here are easily meant as one, and may still be two."""
    if name.isascii():
        return name.lower()
    return unicodedata.normalize("NFKC", name).casefold().translate(_LOOKALIKES)
