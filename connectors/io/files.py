"""Finds files and opens them. What a file holds is told by its first bytes, never by its name."""

import bz2
import glob
import gzip
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Literal

from ...schemas.errors import InputError

_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


@dataclass
class OpenFile:
    name: str
    kind: Literal["text", "parquet", "workbook"]
    compression: str | None
    stream: IO[bytes]
    stored: IO[bytes]

    def read(self, size: int) -> bytes:
        try:
            return self.stream.read(size)
        except _DAMAGE as error:
            raise InputError(f"{self.name} is cut off or damaged: {str(error).rstrip('.')}.") from None

    def share_read(self) -> float:
        size = os.fstat(self.stored.fileno()).st_size
        return min(1.0, self.stored.tell() / size) if size and self.stored.seekable() else 0.0


def expand(patterns: list[str]) -> list[Path]:
    """The files that names, globs and folders stand for, each once."""
    paths: dict[Path, Path] = {}
    for pattern in patterns:
        given = Path(os.path.expanduser(pattern))  # noqa: PTH111 (Path.expanduser raises on an unknown user)
        if given.is_dir():
            found = [path for path in given.rglob("*") if not _is_hidden(path.relative_to(given))]
        elif given.exists():
            paths.setdefault(given.resolve(), given)
            continue
        else:
            found = [Path(match) for match in glob.glob(str(given), recursive=True)]  # noqa: PTH207 (may be absolute)
        files = sorted(path for path in found if path.is_file())
        if not files:
            absent = "matches no file" if any(sign in str(pattern) for sign in "*?") else "does not exist"
            raise InputError(f"{pattern} {'holds no files' if given.is_dir() else absent}.")
        for path in files:
            paths.setdefault(path.resolve(), path)
    return list(paths.values())


def _is_hidden(path: Path) -> bool:
    return any(part.startswith((".", "_", "~$")) for part in path.parts)


@contextmanager
def open_file(path: Path) -> Iterator[OpenFile]:
    with ExitStack() as stack:
        try:
            stored = stack.enter_context(Path(path).open("rb"))
        except FileNotFoundError:
            raise InputError(f"{path} does not exist.") from None
        except OSError as error:
            raise InputError(f"{path} cannot be read: {str(error.strerror).lower()}.") from None
        try:
            file = _unpack(str(path).encode(errors="replace").decode(), stored, stack)
        except InputError:
            raise
        except (*_DAMAGE, RuntimeError, ValueError) as error:
            raise InputError(f"{path} is cut off or damaged: {str(error).rstrip('.')}.") from None
        yield file


def _unpack(name: str, stored: io.BufferedReader, stack: ExitStack) -> OpenFile:
    magic = stored.peek(10)[:10]
    stream: Any = stored
    compression = None
    if magic.startswith(b"PAR1") and not magic[4:5].isalnum():
        return OpenFile(name, "parquet", None, stored, stored)
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted Excel workbook; save it as .xlsx or CSV.")
    if magic.startswith(b"PK\x03\x04"):
        archive = stack.enter_context(zipfile.ZipFile(stored))
        if "[Content_Types].xml" in archive.namelist():
            return OpenFile(name, "workbook", None, stored, stored)
        members = [member for member in archive.namelist() if not member.endswith("/") and not _is_hidden(Path(member))]
        if len(members) != 1:
            raise InputError(f"{name} is an archive of {len(members)} files; unpack it, or save it as .xlsx or CSV.")
        compression, stream = "zip", archive.open(members[0])
    elif magic.startswith(b"\x1f\x8b"):
        compression, stream = "gzip", gzip.GzipFile(fileobj=stored)
    elif magic.startswith(b"BZh") and magic[4:] == b"1AY&SY":
        compression, stream = "bzip2", bz2.BZ2File(stored)
    elif magic.startswith(b"\xfd7zXZ\x00"):
        compression, stream = "xz", lzma.LZMAFile(stored)  # noqa: SIM115 (closed by the stack)
    elif magic.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow as pa

        compression, stream = "zstd", pa.CompressedInputStream(stored, "zstd")
    return OpenFile(name, "text", compression, stack.enter_context(stream), stored)
