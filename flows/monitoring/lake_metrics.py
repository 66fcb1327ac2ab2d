"""How far the Iceberg copy is behind."""

import time
from collections.abc import Iterator
from datetime import datetime

from prometheus_client.core import GaugeMetricFamily

from ...connectors.lake.queue import LakeQueue
from ...connectors.store.folder import Folder


def lake_metrics(folder: Folder) -> Iterator[GaugeMetricFamily]:
    """None for a folder that has no copy."""
    if not (queue := LakeQueue(folder)).path.exists():
        return
    since, last_tick = queue.waiting_since(), queue.copy().last_tick
    for name, meaning, value in (
        ("waiting_commits", "Commits that the lake does not have yet.", queue.backlog()),
        ("waiting_seconds", "How long the oldest of them has waited.", time.time() - since if since else 0),
        (
            "last_tick_seconds",
            "The newest tick in the lake.",
            last_tick and datetime.fromisoformat(last_tick).timestamp(),
        ),
    ):
        if isinstance(value, int | float):
            yield GaugeMetricFamily(f"spacefluid_iceberg_{name}", meaning, value)
