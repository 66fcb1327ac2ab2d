"""An output folder: where things lie in it, the records that describe it, and durable changes to its files."""

from .disk import move_in, remove, replace_file, sync
from .layout import (
    CLEARING,
    DAILY_TABLE,
    DROPPING,
    MOVING,
    PACKED,
    SIGNALS,
    UNDATED,
    Folder,
    InUse,
    days_of,
    file_name,
    span_name,
)
from .records import FORMAT_VERSION, Manifest, Progress, Savings

__all__ = [
    "CLEARING",
    "DAILY_TABLE",
    "DROPPING",
    "FORMAT_VERSION",
    "MOVING",
    "PACKED",
    "SIGNALS",
    "UNDATED",
    "Folder",
    "InUse",
    "Manifest",
    "Progress",
    "Savings",
    "days_of",
    "file_name",
    "move_in",
    "remove",
    "replace_file",
    "span_name",
    "sync",
]
