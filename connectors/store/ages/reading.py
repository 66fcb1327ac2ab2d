"""A full store's assignments and samples in Python, whatever their age. Hold `Folder.reading()` meanwhile."""

import logging
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa

from ....schemas.tables import tables_of
from ....schemas.times import iso, to_datetime
from ..folder import Folder, sync
from ..parquet import Damaged, conformed, read_groups, write_rows
from .packing import Packing, Rows, times
from .packs import NEVER, Pack, packed_until, packs_of, read_parts


class StoredRows:
    """Times are microseconds, and ranges include both ends."""

    def __init__(self, folder: Folder) -> None:
        self._folder, settings = folder, folder.manifest().settings
        self._schemas, self._packing = tables_of(settings), Packing.of(settings)
        self._last_read: tuple[Pack, Rows] | None = None

    def between(self, first: int, last: int) -> Rows:
        packs = packs_of(self._folder)
        parts = [self.of(pack).between(first, last) for pack in packs if pack.first <= last and first <= pack.last]
        first = max(first, packed_until(packs) + 1)
        parts.append(Rows(*(self.plain(table, first, last) for table in Rows._fields)))
        return Rows(*map(pa.concat_tables, zip(*parts, strict=True)))

    def of(self, pack: Pack) -> Rows:
        """The last one is kept, because the next range often starts inside it."""
        if self._last_read is None or self._last_read[0] != pack:
            self._last_read, path = None, pack.path_in(self._folder)
            try:
                rows = self._packing.unpack(read_parts(path, with_regions=pack.has_regions))
            except (pa.ArrowException, IndexError, ValueError):
                raise Damaged(path) from None
            self._last_read = pack, rows
        return self._last_read[1]

    def plain(self, table: str, first: int, last: int) -> pa.Table:
        return pa.concat_tables([self._schemas[table].empty_table(), *self.plain_groups(table, first, last)])

    def plain_groups(self, table: str, first: int, last: int) -> Iterator[pa.Table]:
        days = (to_datetime(first).date(), to_datetime(last).date())
        for file in self._folder.files(table, *days) if first <= last else ():
            for group in read_groups(file, ticks=(first, last)):
                rows = conformed(group, self._schemas[table])
                yield rows.filter((times(rows["tick"]) >= first) & (times(rows["tick"]) <= last))


def write_unpacked(folder: Folder, target: Path) -> None:
    """Every pack as plain files named TABLE.PART, for a copy that begins after days have aged."""
    stored, packs, first = StoredRows(folder), packs_of(folder), folder.first_kept(NEVER)
    for number, pack in enumerate(packs):
        for table, rows in stored.of(pack).between(first, pack.last)._asdict().items():
            if len(rows):
                write_rows(file := target / f"{table}.p{number:08d}", table, rows)
                sync(file)
    sync(target)
    if lossy := [pack for pack in packs if pack.rounding or not pack.has_regions]:
        said = "Up to %s, %s has lost digits or regions to ageing. The copy gets those days as they are, unmarked."
        logging.getLogger(__name__).warning(said, iso(lossy[-1].last), folder.path)
