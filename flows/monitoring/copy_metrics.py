"""How far the copies in Iceberg and Postgres are behind."""

import time
from collections.abc import Iterator
from datetime import datetime

from prometheus_client.core import GaugeMetricFamily

from ...connectors.lake.queue import LakeQueue
from ...connectors.postgres.tables import NAME
from ...connectors.store.destination import reach_file, reach_of
from ...connectors.store.folder import Folder


def copy_metrics(folder: Folder) -> Iterator[GaugeMetricFamily]:
    """None for a folder that has no copy."""
    yield from _of_lake(folder)
    if (file := reach_file(folder, NAME)).exists():
        reach = reach_of(folder, NAME)
        stalled = 0 if reach == folder.progress().last_tick else time.time() - file.stat().st_mtime
        meaning = "While Postgres lacks a tick: the time since it last took one."
        yield GaugeMetricFamily("spacefluid_postgres_stalled_seconds", meaning, stalled)
        if reach:
            newest = datetime.fromisoformat(reach).timestamp()
            yield GaugeMetricFamily("spacefluid_postgres_last_tick_seconds", "The newest tick in Postgres.", newest)


def _of_lake(folder: Folder) -> Iterator[GaugeMetricFamily]:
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
