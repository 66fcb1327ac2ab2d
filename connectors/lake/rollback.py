"""Notices that another engine has rolled a table back, which takes rows away and leaves the properties as they were."""

from pyiceberg.table import Table
from pyiceberg.table.snapshots import ancestors_of

from .catalog import SNAPSHOT
from .expiry import is_append


def undone_snapshot(table: Table) -> int | None:
    """The id of our last snapshot, if the table's present state does not descend from it."""
    if not (last := _our_last(table)):
        return None
    snapshot_id, sequence_number = last
    line = list(ancestors_of(table.current_snapshot(), table.metadata))
    if any(snapshot.snapshot_id == snapshot_id for snapshot in line):
        return None
    # A line that expiry has cut off after our snapshot may well descend from it.
    return None if line and (line[-1].sequence_number or 0) >= sequence_number else snapshot_id


def _our_last(table: Table) -> tuple[int, int] | None:
    if SNAPSHOT in table.properties:
        snapshot_id, sequence_number = map(int, table.properties[SNAPSHOT].split())
        return snapshot_id, sequence_number
    # In a table of an earlier release, it is the newest append that has been the table's state.
    states = filter(None, (table.snapshot_by_id(entry.snapshot_id) for entry in table.history()))
    appends = [(snapshot.snapshot_id, snapshot.sequence_number or 0) for snapshot in states if is_append(snapshot)]
    return max(appends, key=lambda append: append[1], default=None)
