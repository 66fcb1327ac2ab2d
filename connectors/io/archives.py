"""The files in a zip or tar archive, as streams. Nothing is unpacked to disk, so no name in an archive can do harm."""

import io
import logging
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePath, PurePosixPath
from typing import IO, Any

from ...sampler.readings.notes import say_once
from ...schemas.errors import InputError
from ...schemas.limits import DOCUMENT_BYTES, MESSAGE_BYTES

_DAMAGE = (OSError, EOFError, RuntimeError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_PIECE_BYTES = 2**20


class UnreadableFile(InputError):
    """The bytes cannot be had, so it is not known whether they hold readings."""


@contextmanager
def as_damage(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (*_DAMAGE, tarfile.TarError) as error:
        raise UnreadableFile(f"{name} is cut off or damaged: {str(error).rstrip('.')}.") from None


class ForwardStream(io.BufferedIOBase):
    """Lets a reader look ahead in, and skip forward through, bytes that come only once."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self._ahead, self._place = stream, b"", 0

    def readable(self) -> bool:
        return True

    def peek(self, size: int) -> bytes:
        self._ahead += self._stream.read(max(0, size - len(self._ahead)))
        return self._ahead[:size]

    def read(self, size: int | None = -1) -> bytes:
        size = _PIECE_BYTES if size is None or size < 0 else size
        piece, self._ahead = self._ahead[:size], self._ahead[size:]
        piece += self._stream.read(size - len(piece))
        self._place += len(piece)
        return piece

    def tell(self) -> int:
        return self._place

    def seek(self, offset: int, whence: int = 0) -> int:
        if whence or offset < self._place:
            raise OSError("an entry points backwards")
        while self._place < offset and self.read(min(offset - self._place, _PIECE_BYTES)):
            pass
        return self._place


class _TarStream(ForwardStream):
    """tarfile reads a header of any stated size whole, and takes a broken header for the archive's end."""

    last = b""

    def read(self, size: int | None = -1) -> bytes:
        if (size or 0) > MESSAGE_BYTES:
            raise OSError(f"a header is larger than {MESSAGE_BYTES // 2**20} MiB")
        self.last = super().read(size)
        return self.last


def is_hidden(path: PurePath) -> bool:
    return any(part.startswith((".", "_", "~$")) and part != ".." for part in path.parts)


def zip_members(name: str, archive: zipfile.ZipFile) -> Iterator[tuple[str, IO[bytes]]]:
    with as_damage(name):
        for member in archive.infolist():
            if not member.is_dir() and not is_hidden(PurePosixPath(member.filename)):
                with archive.open(member) as content:
                    yield member.filename, content


def tar_members(name: str, stream: IO[bytes]) -> Iterator[tuple[str, IO[bytes]]]:
    blocks: Any = _TarStream(stream)
    with as_damage(name), tarfile.TarFile(fileobj=blocks, errors="replace") as archive:
        for member in archive:
            path = PurePosixPath(member.name)
            if member.isdir() or is_hidden(path):
                continue
            if member.isfile() and (content := archive.extractfile(member)):
                yield str(path), content
            else:
                say_once(f"{name}/{path} is passed over, as it is a link or a device.", level=logging.WARNING)
        if blocks.last != bytes(tarfile.BLOCKSIZE):
            raise EOFError("the archive has no proper end")
        # A compressed stream has its checksum at its end.
        while blocks.read(_PIECE_BYTES):
            pass


def in_memory(name: str, stream: IO[bytes]) -> IO[bytes]:
    whole = io.BytesIO()
    while piece := stream.read(_PIECE_BYTES):
        if whole.tell() + whole.write(piece) > DOCUMENT_BYTES:
            raise UnreadableFile(f"{name} is larger than {DOCUMENT_BYTES // 2**20} MiB; unpack the archive.")
    whole.seek(0)
    return io.BufferedReader(whole)  # pyright: ignore[reportArgumentType]
