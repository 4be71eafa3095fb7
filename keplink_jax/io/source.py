"""Bytes from a path or standard input: unzipped, bounded in size and turned into UTF-8."""

import codecs
import gzip
import hashlib
import io
import os
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from os import PathLike
from typing import IO, NamedTuple, TypeAlias

import numpy as np

from keplink_jax.runtime.errors import InputError

FilePath: TypeAlias = str | PathLike[str]

# A file is read whole, so one that is larger, or endless, is refused before memory runs out.
MAX_BYTES = 4 << 30
MAX_LINES = 30_000_000
MAX_LINE_BYTES = 65_536
MAX_XML_LINE_BYTES = 64 << 20  # programs write whole XML documents on one line
PARQUET, AVRO, _GZIP = b"PAR1", b"Obj\x01", b"\x1f\x8b"
_BINARY = (PARQUET, AVRO)
SNIFFED_BYTES = 1_000_000  # in which a format must show itself: room for any header
_BLOCK = 1 << 22  # bytes read at once
_FIRST_TAG_BYTES = 4096  # of white space, at most, before an XML document begins
_DECLARATION_BYTES = 200  # room for an XML declaration, and enough text to tell UTF-16 by
_LINE_FEED, _RETURN = b"\n\r"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_FENCED = re.compile(rb"(?s)(?P<before>\s*)```\w* *(?P<text>\n.*\n)```\s*")
_FOREIGN = {
    b"PK\x03\x04": "a zip archive or spreadsheet",
    b"BZh9": "bzip2",
    b"\xfd7zXZ": "xz",
    b"SIMPLE  =": "FITS",
    b"SQLite format": "an SQLite database",
    b"PGDMP": "a binary dump of PostgreSQL",
}


class Content(NamedTuple):
    data: bytes  # Parquet, Avro, or UTF-8 with LF line ends
    sha256: str  # of the bytes as they came, unzipped


def source_name(path: FilePath) -> str:
    return "standard input" if str(path) == "-" else str(path)


def unzipped_bytes(path: FilePath) -> int:
    """What `load` would hold, without reading it; zero where that cannot be told."""
    if str(path) == "-" or not os.path.isfile(path):
        return 0
    with suppress(OSError), open(path, "rb") as file:
        is_zipped, size = file.read(len(_GZIP)) == _GZIP, file.seek(0, os.SEEK_END)
        file.seek(-4, os.SEEK_END)  # gzip ends with the length of its last part
        return min(max(size, is_zipped * int.from_bytes(file.read(), "little")), MAX_BYTES)
    return 0


def _blocks(path: FilePath) -> Iterator[bytes]:
    with ExitStack() as stack:
        raw = sys.stdin.buffer if str(path) == "-" else stack.enter_context(open(path, "rb"))
        buffered = raw if hasattr(raw, "peek") else io.BufferedReader(raw)  # type: ignore[type-var]
        stream: IO[bytes] | gzip.GzipFile = buffered
        if buffered.peek(len(_GZIP)).startswith(_GZIP):
            stream = stack.enter_context(gzip.GzipFile(fileobj=buffered))
        while block := stream.read(_BLOCK):
            yield block


def is_xml(data: bytes) -> bool:
    head = data[:_FIRST_TAG_BYTES].translate(None, b"\x00\xff\xfe\xef\xbb\xbf")  # in any UTF
    return re.match(rb"\s*<[?!a-zA-Z]", head) is not None


def is_json(data: bytes) -> bool:
    head = data[:_FIRST_TAG_BYTES].translate(None, b"\x00\xff\xfe\xef\xbb\xbf")
    return re.match(rb'\s*(\{\s*"|\[\s*[{\]])', head) is not None


@dataclass
class _LineCount:
    """Holds text to the limits while it is read, before all of it is in memory."""

    name: str
    ended: int = 0
    open_bytes: int = 0  # of the line that the last block did not end

    def add(self, block: bytes, head: bytes) -> None:
        for magic, kind in _FOREIGN.items():
            if head.startswith(magic):
                remedy = "save it as plain text, gzip or Parquet"
                raise InputError(f"{self.name}: this is {kind}; {remedy}")
        limit = MAX_XML_LINE_BYTES if is_xml(head) else MAX_LINE_BYTES
        limit = MAX_BYTES if is_json(head) else limit
        end = _LINE_FEED if _LINE_FEED in head else _RETURN
        ends = np.flatnonzero(np.frombuffer(block, np.uint8) == end)
        lengths = np.diff(ends, prepend=-1 - self.open_bytes, append=len(block)) - 1
        if lengths.max() > limit:
            line = self.ended + np.argmax(lengths > limit) + 1
            raise InputError(f"{self.name}, line {line}: longer than {limit:,} bytes")
        self.ended, self.open_bytes = self.ended + len(ends), int(lengths[-1])
        if self.ended > MAX_LINES and not is_json(head):
            raise InputError(
                f"{self.name}: more than the limit of {MAX_LINES:,} lines; split the file"
            )


def load(path: FilePath, encoding: str | None = None) -> Content:
    name, digest = source_name(path), hashlib.sha256()
    blocks: list[bytes] = []
    size, lines = 0, _LineCount(name)
    try:
        for block in _blocks(path):
            digest.update(block)
            blocks.append(block)
            size += len(block)
            if size > MAX_BYTES:
                limit = f"{MAX_BYTES >> 30} GiB"
                raise InputError(f"{name}: larger than the limit of {limit}; split the file")
            if not blocks[0].startswith(_BINARY):
                lines.add(block, head=blocks[0])
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{name}: cannot be read: {cause}") from None
    data = b"".join(blocks)
    return Content(
        data if data.startswith(_BINARY) else _to_utf8(name, data, encoding), digest.hexdigest()
    )


def _to_utf8(name: str, data: bytes, encoding: str | None) -> bytes:
    encoding = next((codec for mark, codec in _MARKS if data.startswith(mark)), encoding)
    head = data[:_DECLARATION_BYTES]
    if encoding is None and head.count(0) > len(head) // 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is None and (
        declared := re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]+)""", head)
    ):
        encoding = declared[1].decode()
    try:
        if encoding is not None:
            data = data.decode(encoding).encode()
        elif not data.isascii():
            # An undeclared code page is harmless in remarks. In a name, it gets its row refused.
            data = data.decode("utf-8", "replace").encode()
    except (UnicodeError, LookupError) as error:
        raise InputError(f"{name}: not text in the encoding {encoding}: {error}") from None
    if b"\r" in data:
        data = re.sub(rb"\r+\n", b"\n", data) if b"\r\r\n" in data else data.replace(b"\r\n", b"\n")
        data = data.replace(b"\r", b"\n")
    if fenced := _FENCED.fullmatch(data):  # as a chat or a forum gives a file; the lines stay
        data = fenced["before"] + fenced["text"]
    # Files joined with `cat` keep their marks, and old DOS tools end a file with Ctrl-Z.
    return (data if data.isascii() else data.replace(b"\n" + codecs.BOM_UTF8, b"\n")).removesuffix(
        b"\x1a"
    )


def line_bounds(data: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Where each line starts and ends."""
    codes = np.frombuffer(data, np.uint8)
    found = [
        at + np.flatnonzero(codes[at : at + _BLOCK] == _LINE_FEED)
        for at in range(0, len(data), _BLOCK)
    ]
    ends = np.concatenate([*found, [len(data)]]).astype(np.int64)
    return np.append(0, ends[:-1] + 1), ends


def lines_at(data: bytes, numbers: list[int]) -> list[str]:
    starts, ends = line_bounds(data)
    return [data[starts[n - 1] : ends[n - 1]].decode() for n in numbers]


def text_lines(data: bytes) -> Iterator[str]:
    return (line.decode() for line in io.BytesIO(data))
