"""What the sink knows, for those beside it on the first process: sources, the progress bar, logs and metrics."""

import threading
import time
from dataclasses import dataclass, field, replace
from typing import Any

from ..connectors.store.folder import Progress
from .items import ClosingReport, WatermarkReport


@dataclass(frozen=True)
class Status:
    """One moment. Nothing in it changes afterwards, so its figures agree with each other on any thread."""

    progress: Progress = field(default_factory=Progress)
    watermark: WatermarkReport | None = None
    closing: ClosingReport | None = None
    # None until the sink has loaded its state.
    groups_written: int | None = None
    rejected_at_start: dict[str, int] = field(default_factory=dict)
    regions: int = 0
    live_devices: int = 0
    election_seconds: float = 0.0
    ticks_elected: int = 0
    last_tick: int | None = None
    snapshot_at: float = field(default_factory=time.monotonic)

    @property
    def complete(self) -> bool:
        """Every reading of this run has reached the sink."""
        return self.closing is not None and self.closing.ended and self.closing.groups == self.groups_written


class SharedStatus:
    def __init__(self) -> None:
        self.now = Status()
        # Set when a commit has been published.
        self.published = threading.Event()
        self._lock = threading.Lock()

    def update(self, **changes: Any) -> None:
        with self._lock:
            self.now = replace(self.now, **changes)
