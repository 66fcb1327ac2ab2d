"""Objects in S3 as paths that can be read. The store and its keys come from the usual AWS settings."""

import errno
import io
import os
import re
import stat
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path, PosixPath
from typing import TYPE_CHECKING, Any, Self

from ...schemas.errors import InputError

if TYPE_CHECKING:
    from pyarrow.fs import FileInfo, FileSystem

# Path, which settings pass through, makes one slash of the two.
_ADDRESS = re.compile("s3://?([^/]+)/?(.*)", re.DOTALL)
# Each read is a request.
_BUFFER_BYTES = 8 << 20


class S3Path(PosixPath):
    """Only what readers ask of a file. It is streamed, so it takes no room on the disk."""

    # A path made from this one, such as its parent, has none and counts as absent.
    _info: "FileInfo | None" = None

    @classmethod
    def of(cls, info: "FileInfo") -> Self:
        path = cls(f"s3://{info.path}")
        path._info = info
        return path

    def __str__(self) -> str:
        return f"s3://{self._info.path}" if self._info else super().__str__()

    def resolve(self, strict: bool = False) -> Self:
        return self

    def stat(self, **_: Any) -> os.stat_result:
        info = self._found()
        return os.stat_result((stat.S_IFREG, 0, 0, 1, 0, 0, info.size, 0, 0, 0), {"st_mtime_ns": info.mtime_ns})

    def open(self, *_: Any, **__: Any) -> Any:
        return io.BufferedReader(_Object(self._found()), _BUFFER_BYTES)

    def _found(self) -> "FileInfo":
        if self._info is None:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(self))
        return self._info


class _Object(io.RawIOBase):
    def __init__(self, info: "FileInfo") -> None:
        self._info, self._place = info, 0
        self._file: Any = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if (place := offset + (0, self._place, self._info.size)[whence]) < 0:
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
        self._place = place
        return place

    def readinto(self, buffer: Any) -> int:
        if (wanted := min(len(buffer), self._info.size - self._place)) <= 0:
            return 0
        try:
            self._file = self._file or _store(self._info.path.partition("/")[0]).open_input_file(self._info.path)
            piece = self._file.read_at(wanted, self._place)
        except OSError as error:
            raise _unreadable(f"s3://{self._info.path}", error) from None
        buffer[: len(piece)] = piece
        self._place += len(piece)
        return len(piece)


def is_in_s3(given: str | Path) -> bool:
    return bool(_ADDRESS.match(str(given)))


def find_in_s3(pattern: str) -> list[Path]:
    """The objects that a key, a prefix or a glob stands for."""
    from pyarrow.fs import FileSelector

    bucket, key = _ADDRESS.findall(pattern)[0]
    if "@" in bucket:
        raise InputError("An s3:// address takes no keys; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY instead.")
    wanted = f"{bucket}/{key}".rstrip("/")
    try:
        store = _store(bucket)
        if key and (named := store.get_file_info(wanted)).is_file:
            return [S3Path.of(named)]
        is_glob = re.search(r"[*?\[]", key)
        top = re.split(r"[*?\[]", wanted)[0].rpartition("/")[0] if is_glob else wanted
        listed = store.get_file_info(FileSelector(top, allow_not_found=True, recursive=True))
    except OSError as error:
        raise _unreadable(f"s3://{wanted}", error) from None
    parts = wanted.split("/") if is_glob else [*wanted.split("/"), "**"]
    found = [info for info in listed if info.is_file and _matches(info.path.split("/"), parts)]
    if not found:
        raise InputError(f"s3://{wanted} {'matches no file' if is_glob else 'does not exist'}.")
    return [S3Path.of(info) for info in sorted(found, key=lambda info: info.path)]


def one_file(path: Path | None) -> Path | None:
    """For a setting that names a file, which may be in S3."""
    if path is None or not is_in_s3(path):
        return path
    first, *others = find_in_s3(str(path))
    if others:
        raise InputError(f"{first} and {len(others)} more match, but one file is needed.")
    return first


def _matches(names: list[str], parts: list[str]) -> bool:
    """As on a disk: a wildcard stays within one name, ** spans any number, and neither finds _SUCCESS or .crc."""
    if not names or not parts:
        return not names and set(parts) <= {"**"}
    hidden = names[0].startswith((".", "_")) and not parts[0].startswith(names[0][0])
    if parts[0] == "**":
        return _matches(names, parts[1:]) or (not hidden and _matches(names[1:], parts))
    return not hidden and fnmatchcase(names[0], parts[0]) and _matches(names[1:], parts[1:])


@cache
def _store(bucket: str) -> "FileSystem":
    from pyarrow.fs import S3FileSystem, resolve_s3_region

    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    # Only Amazon's own buckets are looked up at Amazon.
    return S3FileSystem(
        endpoint_override=endpoint, region=region or ("us-east-1" if endpoint else resolve_s3_region(bucket))
    )


def _unreadable(address: str, error: OSError) -> InputError:
    cause = str(error).rpartition("AWS Error ")[2].rstrip(".")
    advice = " Check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY." if "ACCESS" in cause else ""
    return InputError(f"{address} cannot be read: {cause}.{advice}")
