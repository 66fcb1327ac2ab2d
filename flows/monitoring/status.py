"""What the sink knows, for those beside it on the first process: sources, the progress bar, logs and metrics."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from ...connectors.store.folder import Progress
from ..steps.items import ClosingReport, WatermarkReport

# Takes what is being done, how much of it is done, and the total if that is known.
Report = Callable[[str, float, float | None], None]


@dataclass
class Status:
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
    # Every reading of this run has reached the sink.
    complete: bool = False
    # Set when a commit has been published.
    published: threading.Event = field(default_factory=threading.Event)
