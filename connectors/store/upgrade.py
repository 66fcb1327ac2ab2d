"""Brings a folder of format 1 to the present format, so that all files of a table have one schema.

The manifest goes first, so that an older release cannot write to the folder again. Each file is then replaced in one
step, and an upgrade that was cut off goes on where it stopped.
"""

import logging
from contextlib import suppress

from ...schemas.tables import SELDOM_FILLED, tables_of
from .claim import write_manifest
from .folder import FORMAT_VERSION, Folder, remove, sync
from .parquet import Damaged, read_footer
from .tables import add_empty_files, rewrite, unify_devices

_UNFINISHED = "upgrading"

_log = logging.getLogger(__name__)


def needs_upgrade(folder: Folder) -> bool:
    return folder.manifest().format_version < FORMAT_VERSION or (folder.state / _UNFINISHED).exists()


def upgrade(folder: Folder) -> None:
    """Call as the folder's owner, before anything else writes to it."""
    if not needs_upgrade(folder):
        return
    manifest, unfinished = folder.manifest(), folder.state / _UNFINISHED
    _log.info("Upgrading %s to format %d.", folder.path, FORMAT_VERSION)
    unfinished.touch()
    sync(folder.state)
    write_manifest(folder, manifest.model_copy(update={"format_version": FORMAT_VERSION}))
    schemas, fillers = tables_of(manifest.settings), {"tolerance": manifest.settings["tolerance"]}
    with folder.lock("merge"), folder.lock("readers"):
        for table in ("assignments", "ticks"):
            published = folder.files(table)
            for file in (*published, *folder.state.glob(f"staging/*/{table}.*")):
                try:
                    if read_footer(file).schema.names != schemas[table].names:
                        rewrite(file, table, schemas[table], fillers)
                except Damaged as error:
                    # A staged file that is not whole belongs to a commit that never happened.
                    if file in published:
                        _log.warning("%s", error)
        with suppress(Damaged):
            unify_devices(folder, [])
        add_empty_files(folder, {table: schemas[table] for table in SELDOM_FILLED if table in schemas})
    remove(unfinished)
