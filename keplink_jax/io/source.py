"""Bytes from a path or standard input: unzipped, bounded in size and turned into UTF-8."""

import codecs
import gzip
import hashlib
import io
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from os import PathLike
from typing import Any

import numpy as np

from keplink_jax.errors import InputError

MAX_BYTES = 4 << 30
MAX_LINES = 30_000_000
MAX_LINE_BYTES = 65_536
MAX_XML_LINE_BYTES = 64 << 20  # programs write whole XML documents on one line
PARQUET = b"PAR1"
_BLOCK = 1 << 22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_FOREIGN = {b"PK\x03\x04": "a zip archive or spreadsheet", b"BZh9": "bzip2", b"\xfd7zXZ": "xz", b"SIMPLE  =": "FITS"}


def source_name(path: str | PathLike[str]) -> str:
    return "standard input" if str(path) == "-" else str(path)


def _blocks(path: str | PathLike[str], digest: Any) -> Iterator[bytes]:
    with ExitStack() as stack:
        stream: Any = sys.stdin.buffer if str(path) == "-" else stack.enter_context(open(path, "rb"))
        stream = stream if hasattr(stream, "peek") else io.BufferedReader(stream)
        if stream.peek(2)[:2] == b"\x1f\x8b":
            stream = stack.enter_context(gzip.GzipFile(fileobj=stream))
        while block := stream.read(_BLOCK):
            digest.update(block)
            yield block


def is_xml(data: bytes) -> bool:
    return re.match(rb"\s*<[?!a-zA-Z]", data[:4096].translate(None, b"\x00\xff\xfe\xef\xbb\xbf")) is not None


def load(path: str | PathLike[str], encoding: str | None = None) -> tuple[bytes, str]:
    """The content, as Parquet or as UTF-8 with LF line ends, and the SHA-256 of its unzipped bytes."""
    name, digest = source_name(path), hashlib.sha256()
    blocks: list[bytes] = []
    size = lines = open_line = 0
    try:
        for block in _blocks(path, digest):
            blocks.append(block)
            size += len(block)
            if size > MAX_BYTES:
                raise InputError(f"{name}: larger than the limit of {MAX_BYTES >> 30} GiB; split the file")
            if not blocks[0].startswith(PARQUET):
                lines, open_line = _count_lines(name, block, lines, open_line, blocks[0])
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name}: cannot be read: {getattr(error, 'strerror', None) or error}") from None
    data = b"".join(blocks)
    return (data if data.startswith(PARQUET) else _to_utf8(name, data, encoding)), digest.hexdigest()


def _count_lines(name: str, block: bytes, lines: int, open_line: int, head: bytes) -> tuple[int, int]:
    for magic, kind in _FOREIGN.items():
        if head.startswith(magic):
            raise InputError(f"{name}: this is {kind}; save it as plain text, gzip or Parquet")
    limit = MAX_XML_LINE_BYTES if is_xml(head) else MAX_LINE_BYTES
    ends = np.flatnonzero(np.frombuffer(block, np.uint8) == (10 if b"\n" in head else 13))
    lengths = np.diff(ends, prepend=-1 - open_line, append=len(block)) - 1
    if lengths.max() > limit:
        raise InputError(f"{name}, line {lines + np.argmax(lengths > limit) + 1}: longer than {limit:,} bytes")
    if lines + len(ends) > MAX_LINES:
        raise InputError(f"{name}: more than the limit of {MAX_LINES:,} lines; split the file")
    return lines + len(ends), int(lengths[-1])


def _to_utf8(name: str, data: bytes, encoding: str | None) -> bytes:
    encoding = next((codec for mark, codec in _MARKS if data.startswith(mark)), encoding)
    head = data[:200]
    if encoding is None and head.count(0) > len(head) // 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is None and (declared := re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]+)""", head)):
        encoding = declared[1].decode()
    try:
        if encoding is not None:
            data = data.decode(encoding).encode()
        elif not data.isascii():
            # An undeclared code page is harmless in remarks. Where it touches a name, `text` refuses the row.
            data = data.decode("utf-8", "replace").encode()
    except (UnicodeError, LookupError) as error:
        raise InputError(f"{name}: not text in the encoding {encoding}: {error}") from None
    if b"\r" in data:
        data = re.sub(rb"\r+\n", b"\n", data) if b"\r\r\n" in data else data.replace(b"\r\n", b"\n")
        data = data.replace(b"\r", b"\n")
    # Files joined with `cat` keep their marks, and old DOS tools end a file with Ctrl-Z.
    return (data if data.isascii() else data.replace(b"\n" + codecs.BOM_UTF8, b"\n")).removesuffix(b"\x1a")


def line_bounds(data: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Where each line starts and ends."""
    codes = np.frombuffer(data, np.uint8)
    found = [at + np.flatnonzero(codes[at : at + _BLOCK] == 10) for at in range(0, len(data), _BLOCK)]
    ends = np.concatenate([*found, [len(data)]]).astype(np.int64)
    return np.append(0, ends[:-1] + 1), ends


def lines_at(data: bytes, numbers: list[int]) -> list[str]:
    starts, ends = line_bounds(data)
    return [data[starts[n - 1] : ends[n - 1]].decode() for n in numbers]


def text_lines(data: bytes) -> Iterator[str]:
    return (line.decode() for line in io.BytesIO(data))
