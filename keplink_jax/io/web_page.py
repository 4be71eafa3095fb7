"""The text of a saved web page, with its lines where they are in the file."""

import re
from html.parser import HTMLParser

from keplink_jax.io.source import SNIFFED_BYTES, is_xml

_PAGE = re.compile(rb"(?i)<(!doctype\s+html|html|body|pre|br|p|div|span|table|code|tt)[\s>/]")
_BREAKS = {"br", "p", "div", "pre", "tr", "li", "hr", "title", "h1", "h2", "h3", "h4", "textarea"}
_UNSEEN = ("script", "style")
# An 80-column record may have this sign as its note, and pages do not always escape it.
_NOTE_LIKE_A_TAG = re.compile(r"<(?=[A-Za-z]\d{4} \d\d )")


class _Text(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.parts: list[str] = []
        self._line, self._line_ends, self._unseen = 1, False, False

    def handle_starttag(self, tag: str, attrs: object) -> None:
        self.handle_endtag(tag)
        self._unseen = tag in _UNSEEN

    def handle_endtag(self, tag: str) -> None:
        self._line_ends |= tag in _BREAKS
        self._unseen = False
        if tag in ("td", "th"):
            self.parts.append(" ")

    def handle_data(self, data: str) -> None:
        if self._unseen:
            return
        is_open = bool(self.parts) and not self.parts[-1].endswith("\n")
        needs_break = self._line_ends and is_open and not data.startswith("\n")
        self.parts.append("\n" * max(self.getpos()[0] - self._line, needs_break) + data)
        self._line, self._line_ends = self._line + self.parts[-1].count("\n"), False


def is_web_page(data: bytes) -> bool:
    head = data[:SNIFFED_BYTES]
    return is_xml(head) and _PAGE.search(head) is not None and b"<ades" not in head.lower()


def page_text(data: bytes) -> bytes:
    parser = _Text()
    parser.feed(_NOTE_LIKE_A_TAG.sub("&lt;", data.decode()).replace("<![", "<!"))
    parser.close()
    return "".join(parser.parts).encode(errors="replace")
