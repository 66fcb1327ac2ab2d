"""Expires a table's old snapshots, since each commit rewrites the list of them all."""

import re
import time
from contextlib import suppress

from pyiceberg.table import Table

# Iceberg's own property, so a user can change it with any tool.
MAX_AGE = "history.expire.max-snapshot-age-ms"
_ICEBERGS_DEFAULT_AGE = 5 * 86_400_000
# Finding what only the old snapshots use means reading the lists of all, so it is done for several at once.
_AT_ONCE = 8


def expire_snapshots(table: Table) -> None:
    """pyiceberg only forgets them, so their manifests are deleted here. No data file is."""
    before = time.time() * 1000 - int(table.properties.get(MAX_AGE, _ICEBERGS_DEFAULT_AGE))
    named = {ref.snapshot_id for ref in table.refs().values()}
    old = [found for found in table.snapshots() if found.timestamp_ms < before and found.snapshot_id not in named]
    if len(old) < _AT_ONCE:
        return
    unused = {manifest.manifest_path for snapshot in old for manifest in snapshot.manifests(table.io)}
    # A commit that merges manifests leaves its own first one behind, under the id that its list bears.
    unused |= {re.sub(r"snap-[^/]*-([^/]{36})\.avro$", r"\1-m0.avro", snapshot.manifest_list) for snapshot in old}
    table.maintenance.expire_snapshots().by_ids([snapshot.snapshot_id for snapshot in old]).commit()
    for snapshot in table.snapshots():
        unused -= {manifest.manifest_path for manifest in snapshot.manifests(table.io)}
    for path in unused | {snapshot.manifest_list for snapshot in old}:
        with suppress(FileNotFoundError):
            table.io.delete(path)
