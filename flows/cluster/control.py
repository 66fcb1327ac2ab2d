"""Word from the end of the flow to its sources: stop, or pause these partitions.

A dataflow has no edge that leads back, so between processes the word goes through files in the shared folder. It
affects only when sources read, never what is written.
"""

import json
import os
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

# Among paused partitions, this says that the election is behind, and that no partition is waited for.
WHOLE_TOPIC = -1

_SECONDS_BETWEEN_LOOKS = 0.02


class Control:
    def __init__(self, shared: Path | None = None) -> None:
        self._shared = shared
        self._stopping = False
        # By signal: what this process has asked for, and what it has last heard.
        self._wishes: dict[str, frozenset[int]] = {}
        self._paused = self._wishes
        self._lock = threading.Lock()
        self._looked_at = 0.0

    def is_stopping(self) -> bool:
        self._look()
        return self._stopping

    def paused(self, keys: Sequence[str] = ("",)) -> frozenset[int]:
        """For a reader that serves these signals. No partition is paused that one of them is waiting for."""
        self._look()
        wishes = [wish for key in keys if (wish := self._paused.get(key))]
        if whole := [wish for wish in wishes if WHOLE_TOPIC in wish]:
            return whole[0]
        return frozenset.intersection(*wishes) if wishes else frozenset()

    def stop(self) -> None:
        self._stopping = True
        if self._shared:
            # Without room for the file, the others still stop once this process has gone.
            with suppress(OSError):
                (self._shared / "stop").touch()

    def pause(self, partitions: frozenset[int], key: str = "") -> None:
        if partitions == self._wishes.get(key, frozenset()):
            return
        with self._lock:
            self._paused = self._wishes = self._wishes | {key: partitions}
            if self._shared:
                (self._shared / "next").write_text(json.dumps(self._wishes, default=sorted))
                (self._shared / "next").replace(self._shared / "paused")

    def _look(self) -> None:
        if self._shared is None or time.monotonic() - self._looked_at < _SECONDS_BETWEEN_LOOKS:
            return
        self._looked_at = time.monotonic()
        with suppress(OSError):
            # Listing the folder makes NFS drop what it has cached of it.
            names = os.listdir(self._shared)  # noqa: PTH208
            self._stopping |= "stop" in names
            if "paused" in names:
                heard = json.loads((self._shared / "paused").read_text())
                self._paused = {key: frozenset(partitions) for key, partitions in heard.items()}
