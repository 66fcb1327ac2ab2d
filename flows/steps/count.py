"""Adds what reaches the commit to the counts of a folder's life."""

from collections import Counter

import numpy as np
import pyarrow as pa

from ...connectors.store.folder import Progress
from ...schemas.times import iso
from ..items import Counted, Joined

_MINUTE, _HOUR, _DAY = 60, 3600, 86_400
_ROUND_GRACES = np.array(
    [
        *(count * unit for unit in (1, _MINUTE) for count in (1, 2, 5, 10, 15, 30)),
        *(count * _HOUR for count in (1, 2, 3, 6, 12)),
        *(count * _DAY for count in (1, 2, 7, 30, 90, 365, 3650, 365_000)),
    ]
)


def count_readings(progress: Progress, counted: Counted) -> None:
    progress.received += counted.received
    progress.filtered += counted.filtered
    progress.superseded += counted.superseded
    if counted.rejects:
        tallies = {tally["values"]: tally["counts"] for tally in counted.rejects["reason"].value_counts().to_pylist()}
        # A new dict, since other threads hold the old one.
        progress.rejected = dict(Counter(progress.rejected) + Counter(tallies))
    if counted.late:
        progress.late_readings += len(counted.late)
        progress.late_by_grace = dict(Counter(progress.late_by_grace) + by_round_grace(counted.late))


def count_group(progress: Progress, group: Joined) -> None:
    staged, rows = group.staged, group.staged.rows["ticks"]
    progress.fleet_revision, progress.savings = group.revision, staged.savings
    progress.episodes = group.episodes or progress.episodes
    progress.assignment_changes += staged.assignment_changes
    progress.sample_changes += staged.sample_changes
    progress.max_error = max(progress.max_error, staged.max_error)
    ticks = rows.drop_columns("tick").to_pydict()
    progress.used += sum(ticks["used"])
    progress.superseded += sum(ticks["superseded"])
    progress.rounds += sum(filter(None, ticks["rounds"]))
    progress.messages += sum(filter(None, ticks["messages"]))
    progress.ticks += len(rows)
    progress.assignments += sum(ticks["devices"])
    progress.samples += sum(ticks["regions"])
    progress.last_tick = iso(rows["tick"][-1].value) if len(rows) else progress.last_tick


def count_open(progress: Progress) -> None:
    """A reading is open until it has met another fate."""
    settled = progress.filtered + sum(progress.rejected.values()) + progress.used + progress.superseded
    progress.open = max(0, progress.received - settled)


def by_round_grace(late: pa.Table) -> Counter[int]:
    """How many of these late readings need each round --grace, in seconds."""
    steps = np.searchsorted(_ROUND_GRACES, late["grace_needed"].to_numpy())
    graces, counts = np.unique(_ROUND_GRACES.take(steps, mode="clip"), return_counts=True)
    return Counter(dict(zip(graces.tolist(), counts.tolist(), strict=True)))
