"""Finds files and opens them. What a file holds is told by its first bytes, never by its name."""

import bz2
import glob
import gzip
import lzma
import re
import zipfile
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path, PurePosixPath
from typing import IO, Any, Literal

from ...schemas.errors import InputError
from ...schemas.group import expanded
from .archives import ForwardStream, UnreadableFile, as_damage, in_memory, is_hidden, tar_members, zip_members
from .s3 import find_in_s3, is_in_s3

_ENDINGS = re.compile(r"(?<=.)(?:\.[a-z][a-z0-9]{0,6})?(?:\.(?:gz|bz2|xz|zst|zip))?$", re.IGNORECASE)


@dataclass
class OpenFile:
    name: str
    kind: Literal["text", "parquet", "workbook"]
    compression: str | None
    stream: IO[bytes]
    # The outermost file, and its bytes.
    stored: IO[bytes]
    size: int
    # Its path inside an archive, if it is in one.
    member: str | None = None

    @property
    def stem(self) -> str:
        """Its own name, without endings such as .csv.gz."""
        return _ENDINGS.sub("", PurePosixPath(self.member or self.name).name, 1)

    def read(self, size: int) -> bytes:
        with as_damage(self.name):
            return self.stream.read(size)

    def share_read(self) -> float:
        return min(1.0, self.stored.tell() / self.size) if self.size and self.stored.seekable() else 0.0


def expand(patterns: list[str]) -> list[Path]:
    """The files that names, globs and folders stand for, each once."""
    paths: dict[Path, Path] = {}
    for pattern in patterns:
        if is_in_s3(pattern):
            paths |= {path: path for path in find_in_s3(pattern)}
            continue
        given = expanded(pattern)
        if given.is_dir():
            found = [path for path in given.rglob("*") if not is_hidden(path.relative_to(given))]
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


@contextmanager
def open_file(path: Path) -> Iterator[OpenFile]:
    """A file that stands alone. It may be the only one in an archive."""
    several = InputError(f"{path} is an archive of several files, but one file is needed here; unpack it.")
    with closing(open_files(path)) as files:
        file = next(files)
        try:
            yield file
        except InputError:
            if file.member and next(files, None):
                raise several from None
            raise
        if file.member and next(files, None):
            raise several


def open_files(path: Path, members: str | None = None) -> Generator[OpenFile, None, None]:
    """The file, or each file of an archive whose name fits the glob. Each is closed when the next is asked for."""
    with ExitStack() as stack:
        try:
            stored = stack.enter_context(path.open("rb"))
        except FileNotFoundError:
            raise InputError(f"{path} does not exist.") from None
        except OSError as error:
            raise InputError(f"{path} cannot be read: {str(error.strerror).lower()}.") from None
        name, size = str(path).encode(errors="replace").decode(), path.stat().st_size
        with as_damage(name):
            kind, compression, stream = _unpack(name, stored, stack)
        if kind not in ("zip", "tar"):
            yield OpenFile(name, kind, compression, stream, stored, size)
            return
        packing, found = ", ".join(filter(None, (kind, compression))), False
        for member, content in (zip_members if kind == "zip" else tar_members)(name, stream):
            if members and not (fnmatch(member, members) or fnmatch(PurePosixPath(member).name, members)):
                continue
            with ExitStack() as inner:
                file = _open_member(f"{name}/{member}", content, inner)
                found = True
                yield OpenFile(f"{name}/{member}", file[0], packing, file[1], stored, size, member)
        if not found:
            raise InputError(f"{name} holds no file{f' that fits --members {members}' if members else 's'}.")


def _open_member(name: str, content: IO[bytes], stack: ExitStack) -> tuple[Any, IO[bytes]]:
    with as_damage(name):
        stream: Any = ForwardStream(content)
        # These are read from their ends.
        if stream.peek(4) in (b"PAR1", b"PK\x03\x04"):
            stream = in_memory(name, stream)
        kind, _, stream = _unpack(name, stream, stack)
    if kind in ("zip", "tar"):
        raise UnreadableFile(f"{name} is an archive inside an archive; unpack the outer one, or see --members.")
    return kind, stream


def _unpack(name: str, stored: Any, stack: ExitStack) -> tuple[Any, str | None, Any]:
    """What the content is, how it is compressed, and its bytes."""
    magic = stored.peek(10)[:10]
    stream: Any = stored
    compression = None
    if magic.startswith(b"PAR1") and not magic[4:5].isalnum():
        return "parquet", None, stored
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted Excel workbook; save it as .xlsx or CSV.")
    if magic.startswith(b"PK\x03\x04"):
        archive = stack.enter_context(zipfile.ZipFile(stored))
        if "META-INF/manifest.xml" in archive.namelist():
            raise InputError(f"{name} is an OpenDocument file; save it as .xlsx or CSV.")
        return ("workbook", None, stored) if "[Content_Types].xml" in archive.namelist() else ("zip", None, archive)
    if magic.startswith(b"\x1f\x8b"):
        compression, stream = "gzip", gzip.GzipFile(fileobj=stored)
    elif magic.startswith(b"BZh") and magic[4:] == b"1AY&SY":
        compression, stream = "bzip2", bz2.BZ2File(stored)
    elif magic.startswith(b"\xfd7zXZ\x00"):
        compression, stream = "xz", lzma.LZMAFile(stored)  # noqa: SIM115 (closed by the stack)
    elif magic.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow as pa

        compression, stream = "zstd", pa.CompressedInputStream(stored, "zstd")
    stream = ForwardStream(stack.enter_context(stream))
    return "tar" if stream.peek(265)[257:] in (b"ustar\x0000", b"ustar  \0") else "text", compression, stream
