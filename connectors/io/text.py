"""Turns a text file of any encoding and line end into UTF-8 with \\n, a bounded piece at a time.

A byte-order mark is believed. Otherwise what is valid UTF-8 is UTF-8, and the rest is in --encoding. Without that
setting, lone bytes are read as Windows-1252, with a warning. Runs of them are some other script, which cannot be
told from the bytes: they become U+FFFD, and whoever needs that text refuses it.
"""

import codecs
import logging
import re
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import chain
from pathlib import Path

from ...sampler.readings.notes import say_once
from ...schemas.errors import InputError
from ...schemas.limits import MESSAGE_BYTES
from .files import OpenFile, open_file

PIECE_BYTES = 2 * 2**20
HEAD_BYTES = 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY = re.compile("[\udc80-\udcff]")
_OTHER_SCRIPT = re.compile(
    "[\udc80-\udcff]{3}|[\udc81\udc8d\udc8f\udc90\udc9d]|(?:[\udc81-\udc9f][^\n]){2}[\udc81-\udc9f]"
)
_WESTERN = {chr(0xDC00 + byte): bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_PREAMBLE = re.compile(rb"(?:[ \t\0]*+(?:(?:#|//|```)[^\n]*+)?\n)*+[ \t]*+")
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1e]")


class TextFile:
    """Iterate once, for pieces that may end anywhere but inside a character."""

    def __init__(self, file: OpenFile, encoding: str | None = None) -> None:
        self._file = file
        self._declared = encoding
        self._decoder: codecs.IncrementalDecoder | None = None
        self._rest = iter(self)
        self.encoding = "utf-8"

    @cached_property
    def head(self) -> bytes:
        """Enough to tell the format by. Having looked at it, read on with `pieces`."""
        head = b""
        for piece in self._rest:
            head += piece
            if len(head) >= (HEAD_BYTES if head.count(b"\n") > 1 else 3 * MESSAGE_BYTES):
                break
        if re.match(rb"<[?!a-zA-Z]+[\s>].*<", _PREAMBLE.sub(b"", head, 1)[:1000], re.DOTALL):
            raise InputError(f"{self._file.name} is HTML or XML, not a table or JSON; it may be a failed download.")
        return head

    @cached_property
    def start(self) -> int:
        """Where the head's leading comments and empty lines end."""
        return len(self.head) - len(_PREAMBLE.sub(b"", self.head, 1))

    def pieces(self, start: int = 0) -> Iterator[bytes]:
        return chain([self.head[start:]], self._rest)

    def __iter__(self) -> Iterator[bytes]:
        held = b""
        for piece in self._as_utf8():
            piece, held = held + piece, b""
            if b"\r" in piece:
                # The \n of a \r\n may be in the next piece.
                cut = len(piece) - (2 if piece.endswith(b"\r\r") else piece.endswith(b"\r"))
                piece, held = piece[:cut], piece[cut:]
                piece = piece.replace(b"\r\n", b"\n") if b"\r\r\n" not in piece else re.sub(rb"\r\r?\n", b"\n", piece)
                piece = piece.replace(b"\r", b"\n")
            if piece:
                yield piece
        if held:
            yield b"\n"

    def _as_utf8(self) -> Iterator[bytes]:
        piece = self._recognise(self._file.read(max(PIECE_BYTES, 4)))
        held = b""
        while piece or held:
            last, piece, held = not piece, held + piece, b""
            if self._decoder is None and not piece.isascii():
                try:
                    whole = codecs.utf_8_decode(piece, "strict", last)[1]
                    piece, held = piece[:whole], piece[whole:]
                except UnicodeDecodeError as error:
                    piece, held = self._not_utf8(piece, error.start, last)
            yield self._decode(piece, False) if self._decoder else piece
            piece = self._file.read(PIECE_BYTES)
        if self._decoder:
            yield self._decode(b"", True)

    def _decode(self, piece: bytes, last: bool) -> bytes:
        assert self._decoder
        try:
            return self._decoder.decode(piece, last).encode(errors="replace")
        except UnicodeError:
            raise InputError(f"{self._file.name} is not in the encoding {self.encoding}.") from None

    def _recognise(self, head: bytes) -> bytes:
        start = head[:400]
        wide = next((name for mark, name in _MARKS if head.startswith(mark)), None)
        for name, zeros, others in (("utf-16-le", start[1::2], start[::2]), ("utf-16-be", start[::2], start[1::2])):
            if not wide and zeros.count(0) > len(zeros) / 2 > 4 * others.count(0):
                wide = name
        if wide:
            self._decode_as(wide)
        elif len(_CONTROL.findall(start)) > 4 + len(start) / 50:
            raise InputError(f"{self._file.name} is neither text, Parquet nor an .xlsx workbook.")
        elif head.startswith(codecs.BOM_UTF8):
            self.encoding, self._declared = "utf-8 with a byte-order mark", None
            return head[3:]
        return head

    def _decode_as(self, encoding: str) -> None:
        self.encoding, self._decoder = encoding, codecs.getincrementaldecoder(encoding)("replace")

    def _not_utf8(self, piece: bytes, at: int, last: bool) -> tuple[bytes, bytes]:
        if self._declared:
            self._decode_as(self._declared)
            return piece, b""
        text, whole = codecs.utf_8_decode(piece, "surrogateescape", last)
        if _OTHER_SCRIPT.search(text):
            lines = text.split("\n")
            text = "\n".join(_STRAY.sub("\ufffd", line) if _OTHER_SCRIPT.search(line) else line for line in lines)
            self.encoding = "an unknown code page"
        elif self.encoding.startswith("utf-8"):
            self.encoding = "cp1252"
        near = piece[max(0, at - 20) : at + 20].decode("cp1252", "replace")
        say_once(
            f"{self._file.name} is not UTF-8 near {near!r}, and seems to be in {self.encoding}; --encoding names one.",
            about=f"{self._file.name} {self.encoding}",
            level=logging.WARNING,
        )
        for stray in set(_STRAY.findall(text)):
            text = text.replace(stray, _WESTERN[stray])
        return text.encode(), piece[whole:]


def whole_lines(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Blocks that end with a line end. A line past the size limit is cut, though still past the limit."""
    held = b""
    for piece in pieces:
        if len(held) > MESSAGE_BYTES:
            piece = piece[piece.find(b"\n") :] if b"\n" in piece else b""
        end = piece.rfind(b"\n") + 1
        if end:
            yield b"".join((held, memoryview(piece)[:end]))
        held = piece[end:] if end else held + piece
    if held:
        yield held + b"\n"


def read_text(path: Path) -> str:
    """A small file that someone typed, such as one of settings, whatever their editor made of it."""
    with open_file(path) as file:
        if file.kind != "text":
            raise InputError(f"{path} is not a text file.")
        content = b""
        for piece in TextFile(file):
            content += piece
            if len(content) > MESSAGE_BYTES:
                raise InputError(f"{path} is larger than {MESSAGE_BYTES // 2**20} MiB, so it is no file of settings.")
    return content.decode()
