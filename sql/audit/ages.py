"""Packed days as the rows that they stand for, and what their age leaves to audit."""

from bisect import bisect_right
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...connectors.store.ages.packs import packed_until
from ...connectors.store.ages.reading import StoredRows
from ...connectors.store.folder import DAILY_TABLE
from ...connectors.store.merging import own_files
from ...connectors.store.parquet import Damaged
from ...connectors.store.retention import waiting_elsewhere
from ...schemas.tables import DAILY
from .findings import Findings, shown_time
from .history import Listing, TickTable, open_table_file, readable, times


class Age(NamedTuple):
    rounding: float = 0.0
    has_regions: bool = True


EXACT = Age()


class Packs:
    def __init__(self, listing: Listing, findings: Findings) -> None:
        self._listing, self._findings, self._packs = listing, findings, listing.packs
        self._stored, self._damaged = StoredRows(listing.folder), set[str]()
        self._firsts, self.until = [pack.first for pack in self._packs], packed_until(self._packs)

    def age_at(self, tick: int) -> Age:
        if tick > self.until or not (place := bisect_right(self._firsts, tick)):
            return EXACT
        return Age(self._packs[place - 1].rounding, self._packs[place - 1].has_regions)

    def ticks(self) -> np.ndarray:
        """By the rows themselves, so that a tick which `ticks` lacks is found."""
        found = [np.empty(0, np.int64)]
        for pack in self._packs:
            file = pack.path_in(self._listing.folder) / "readings.parquet"
            with readable(file, self._findings), open_table_file(file, ["tick"]) as parquet:
                found.append(ticks := times(parquet.read(["tick"])["tick"].unique()))
                if ticks.min(initial=pack.first) < pack.first or ticks.max(initial=pack.last) > pack.last:
                    self._findings.add("storage", f"{file} has ticks outside those of its folder's name.")
        return np.concatenate(found)

    def read(self, plain: TickTable, table: str, first: int, last: int) -> pa.Table:
        parts = [plain.read(max(first, self.until + 1), last)]
        for pack in self._packs:
            if pack.first <= last and first <= pack.last and pack.name not in self._damaged:
                try:
                    parts.insert(-1, getattr(self._stored.of(pack).between(first, last), table))
                except Damaged as error:
                    self._damaged.add(pack.name)
                    self._findings.add("storage", f"{error.file} cannot be read.")
        return pa.concat_tables(parts).sort_by("tick") if parts[1:] else parts[0]

    def conclude(self) -> None:
        for file in own_files(self._listing.folder, DAILY_TABLE):
            with readable(file, self._findings), open_table_file(file, DAILY.names) as parquet:
                parquet.scan_contents()
        for link in waiting_elsewhere(self._listing.folder):
            self._findings.add("storage", f"the rows of {link} are in the temporary folder; run `spacefluid compact`.")
        for packs, note in (
            (self._packs, "are packed, so the regions' statistics there are derived, and needed no audit"),
            (
                [pack for pack in self._packs if pack.rounding],
                "have rounded readings, so the bound and the samples could be audited only to within the rounding, "
                "and the rows of daily not at all",
            ),
            (
                [pack for pack in self._packs if not pack.has_regions],
                "have no regions, so only their devices, values and counts could be audited",
            ),
        ):
            if packs:
                self._findings.notes.append(f"Ticks up to {shown_time(packs[-1].last)} {note}.")
