"""Expires a table's old snapshots, since each commit rewrites the list of them all.

The rules are those of Iceberg's "Snapshot Retention Policy", so a user can change them with any tool. pyiceberg knows
none of them and deletes no file.
"""

import math
import re
import time
from collections.abc import Iterable
from contextlib import suppress
from itertools import takewhile

from pyiceberg.manifest import ManifestFile
from pyiceberg.table import Table
from pyiceberg.table.refs import MAIN_BRANCH, SnapshotRef, SnapshotRefType
from pyiceberg.table.snapshots import Operation, Snapshot, ancestors_of

MAX_AGE = "history.expire.max-snapshot-age-ms"
_MIN_KEPT = "history.expire.min-snapshots-to-keep"
_MAX_REF_AGE = "history.expire.max-ref-age-ms"
_ICEBERGS_DEFAULT_AGE = 5 * 86_400_000
# Finding what only the old snapshots use means reading the lists of all, so it is done for several at once.
_AT_ONCE = 8


def expire_snapshots(table: Table) -> None:
    if table.properties.get("gc.enabled", "true").lower() != "true":
        return
    now = time.time() * 1000
    _drop_old_refs(table, now)
    kept = _retained(table, now)
    old = [snapshot for snapshot in table.snapshots() if snapshot.snapshot_id not in kept]
    if len(old) < _AT_ONCE:
        return
    may_free_data, statistics = not _has_only_grown(table), _statistics(table)
    # This raises unless the commit is known to have landed, and what stays is read from the catalog's answer.
    table.maintenance.expire_snapshots().by_ids([snapshot.snapshot_id for snapshot in old]).commit()
    old = [snapshot for snapshot in old if not table.snapshot_by_id(snapshot.snapshot_id)]
    used, before = _manifests(table, table.snapshots()), _manifests(table, old)
    freed = [before[path] for path in before.keys() - used]
    data = _files(table, freed) - _files(table, used.values()) if may_free_data else set()
    # A commit that merges manifests leaves its own first one behind, under the id that its list bears.
    firsts = {re.sub(r"snap-[^/]*-([^/]{36})\.avro$", r"\1-m0.avro", snapshot.manifest_list) for snapshot in old}
    lists = {snapshot.manifest_list for snapshot in old}
    for path in data | ((before.keys() | firsts | lists) - used.keys()) | (statistics - _statistics(table)):
        with suppress(FileNotFoundError):
            table.io.delete(path)


def _drop_old_refs(table: Table, now: float) -> None:
    for name, ref in list(table.refs().items()):
        head = table.snapshot_by_id(ref.snapshot_id)
        longest = ref.max_ref_age_ms or float(table.properties.get(_MAX_REF_AGE, math.inf))
        if name != MAIN_BRANCH and head and now - head.timestamp_ms > longest:
            refs = table.manage_snapshots()
            (refs.remove_branch if _is_branch(ref) else refs.remove_tag)(name).commit()


def _retained(table: Table, now: float) -> set[int]:
    usual_age = int(table.properties.get(MAX_AGE, _ICEBERGS_DEFAULT_AGE))
    kept, on_branches = {ref.snapshot_id for ref in table.refs().values()}, set()
    for ref in filter(_is_branch, table.refs().values()):
        line = list(ancestors_of(table.snapshot_by_id(ref.snapshot_id), table.metadata))
        fewest = ref.min_snapshots_to_keep or int(table.properties.get(_MIN_KEPT, 1))
        since = now - (ref.max_snapshot_age_ms or usual_age)
        young = takewhile(lambda snapshot, since=since: snapshot.timestamp_ms >= since, line[fewest:])
        kept |= {snapshot.snapshot_id for snapshot in (*line[:fewest], *young)}
        on_branches |= {snapshot.snapshot_id for snapshot in line}
    recent = {snapshot.snapshot_id for snapshot in table.snapshots() if snapshot.timestamp_ms >= now - usual_age}
    return kept | (recent - on_branches)


def _is_branch(ref: SnapshotRef) -> bool:
    return ref.snapshot_ref_type == SnapshotRefType.BRANCH


def _has_only_grown(table: Table) -> bool:
    """If so, the newest snapshot has every data file, and no manifest need be opened."""
    line = ancestors_of(table.current_snapshot(), table.metadata)
    return sum(map(is_append, line)) == len(table.snapshots())


def is_append(snapshot: Snapshot) -> bool:
    return snapshot.summary is not None and snapshot.summary.operation == Operation.APPEND


def _manifests(table: Table, snapshots: list[Snapshot]) -> dict[str, ManifestFile]:
    return {manifest.manifest_path: manifest for snapshot in snapshots for manifest in snapshot.manifests(table.io)}


def _files(table: Table, manifests: Iterable[ManifestFile]) -> set[str]:
    """Of data and of deleted rows."""
    return {entry.data_file.file_path for manifest in manifests for entry in manifest.fetch_manifest_entry(table.io)}


def _statistics(table: Table) -> set[str]:
    return {file.statistics_path for file in (*table.metadata.statistics, *table.metadata.partition_statistics)}
