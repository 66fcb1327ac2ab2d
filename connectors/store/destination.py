"""The seam behind which a commit's rows leave the flow."""

from collections.abc import Mapping
from pathlib import Path
from typing import Protocol

import pyarrow as pa


class Destination(Protocol):
    """Takes what it wants of each commit. A commit is a folder, whose name is its number and whose list of files is
    its manifest. Destinations share that folder, so each names its files after its own tables.
    """

    def stage(self, commit: Path, rows: Mapping[str, list[pa.Table]]) -> None:
        """Write files into the commit and nowhere else, since a crash may yet undo it."""

    def publish(self, commit: Path) -> None:
        """Take over the files of a durable commit, in the order of commits. After a crash the same one comes again.

        This must wait for nothing but the local disk, so that no destination holds up another.
        """

    def backlog(self) -> int:
        """How many commits were taken over, but have not yet reached those who read this destination."""
        ...
