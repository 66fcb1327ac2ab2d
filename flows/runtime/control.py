"""Word from the end of the flow to its sources: stop, or pause these partitions.

A dataflow has no edge that leads back, so between processes the word goes through files in the shared folder. It
affects only when sources read, never what is written.
"""

import json
import os
import time
from contextlib import suppress
from pathlib import Path

_SECONDS_BETWEEN_LOOKS = 0.02


class Control:
    def __init__(self, shared: Path | None = None) -> None:
        self._shared = shared
        self._stopping = False
        self._paused: frozenset[int] = frozenset()
        self._looked_at = 0.0

    @property
    def stopping(self) -> bool:
        self._look()
        return self._stopping

    @property
    def paused(self) -> frozenset[int]:
        self._look()
        return self._paused

    def stop(self) -> None:
        self._stopping = True
        if self._shared:
            # Without room for the file, the others still stop once this process has gone.
            with suppress(OSError):
                (self._shared / "stop").touch()

    def pause(self, partitions: frozenset[int]) -> None:
        if partitions != self._paused and self._shared:
            (self._shared / "next").write_text(json.dumps(sorted(partitions)))
            (self._shared / "next").replace(self._shared / "paused")
        self._paused = partitions

    def _look(self) -> None:
        if self._shared is None or time.monotonic() - self._looked_at < _SECONDS_BETWEEN_LOOKS:
            return
        self._looked_at = time.monotonic()
        with suppress(OSError):
            # Listing the folder makes NFS drop what it has cached of it.
            names = os.listdir(self._shared)  # noqa: PTH208
            self._stopping |= "stop" in names
            if "paused" in names:
                self._paused = frozenset(json.loads((self._shared / "paused").read_text()))
