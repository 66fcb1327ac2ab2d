"""Moves days into the ages that a policy asks for. Call it with the folder's `merge` lock.

Every step is the same: read some ticks in whatever age they are, change them, write them aside as packs, read those
back and compare, and only then put them in the place of what they were made from. Nothing records how far the work has
got but the packs themselves, so after a kill the next upkeep plans from what it finds.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import groupby
from pathlib import Path

import numpy as np
import pyarrow as pa

from ....sampler.time.days import DayZone
from ....schemas.errors import InputError
from ....schemas.settings import AgeSettings
from ....schemas.times import iso, micros, parse_duration
from ..destination import newest_tick_to_spare
from ..folder import PACKED, Folder
from ..merging import groups_within, replacing, worth_rewriting
from ..parquet import Damaged
from ..retention import remove_packed
from .daily import LONGEST_TICK, store_daily, summed_until
from .packing import Packing, times
from .packs import NEVER, Pack, packed_until, packs_of, read_parts, write_parts
from .reading import StoredRows

# The rows of a pack, which are all that is in memory at once. A large fleet gets more, so that it has several ticks.
PACK_ROWS, _MOST_ROWS, _LEAST_TICKS = 1 << 19, 1 << 21, 16
_TICKS_PLANNED = 1 << 19


class Unpackable(Damaged):
    def __init__(self, folder: Folder, pack: Pack, why: str) -> None:
        super().__init__(folder.path / PACKED)
        self._told = f"The ticks of {folder.path} from {iso(pack.first)} to {iso(pack.last)} were left as they are"
        self._why = why

    def __str__(self) -> str:
        return f"{self._told}, because {self._why}; run `spacefluid check`."


class Ageing:
    """With `idle`, no service is writing, so an age of 0d takes the last day too."""

    def __init__(self, folder: Folder, policy: AgeSettings, patience: float, *, idle: bool) -> None:
        self._folder, self._policy, self._patience = folder, policy, patience
        self._settings = folder.manifest().settings
        if problem := policy.unfit_for(self._settings):
            raise InputError(f"For {folder.path}, {problem}.")
        self._stored, self._packing = StoredRows(folder), Packing.of(self._settings)
        self._zone = DayZone.named(self._settings.get("day_zone", "UTC"))
        self._first_kept = folder.first_kept(NEVER)
        ages = (policy.pack_after, policy.keep_exact, policy.keep_regions)
        cuts = [self._cut(age, idle=idle) for age in ages]
        # Ticks before each of these are due.
        self._pack_cut, self._round_cut, self._strip_cut = max(cuts), cuts[1], cuts[2]
        # Ticks by what was done to them.
        self.done: Counter[str] = Counter()

    def run(self, damage: list[Damaged], should_stop: Callable[[], bool], *, thorough: bool) -> None:
        """A damaged pack holds up only itself. Damaged plain rows hold up the packing of all later ones."""
        try:
            for steps in (
                *map(self._repacking, packs_of(self._folder)),
                self._packing_plain(),
                self._joining(thorough),
            ):
                try:
                    for old, new in steps:
                        if should_stop():
                            return
                        self._replace(old, new)
                except Damaged as error:
                    damage.append(error)
        finally:
            remove_packed(self._folder, self._patience, damage)

    def _cut(self, age: timedelta | None, *, idle: bool) -> int:
        if age is None or (newest := newest_tick_to_spare(self._folder)) is None:
            return NEVER
        if idle and not age and iso(micros(newest)) == self._folder.progress().last_tick:
            return micros(newest) + 1
        then = micros(min(newest, datetime.now(UTC))) - micros(age)
        return self._zone.start_of(self._zone.day_of(then)) if then > NEVER else NEVER

    def _repacking(self, pack: Pack) -> Iterator[tuple[list[Pack], list[Pack]]]:
        to_round, to_strip = not pack.rounding and pack.first < self._round_cut, pack.first < self._strip_cut
        if to_round or (to_strip and pack.has_regions) or pack.first < self._first_kept:
            yield [pack], self._planned(pack)

    def _packing_plain(self) -> Iterator[tuple[list[Pack], list[Pack]]]:
        while due := self._planned(Pack(packed_until(packs_of(self._folder)) + 1, self._pack_cut - 1, 0, 0.0, True)):
            yield from (([], [pack]) for pack in due)

    def _joining(self, thorough: bool) -> Iterator[tuple[list[Pack], list[Pack]]]:
        def kind(pack: Pack) -> tuple[float, bool, bool]:
            return pack.rounding, pack.has_regions, 2 * pack.rows > PACK_ROWS and not thorough

        for _, alike in groupby(packs_of(self._folder), kind):
            sizes = {pack: pack.rows for pack in alike}
            for packs in groups_within(sizes if thorough else worth_rewriting(sizes), PACK_ROWS):
                if len(packs) > 1:
                    yield packs, [replace(packs[0], last=packs[-1].last, rows=sum(pack.rows for pack in packs))]

    def _planned(self, now: Pack) -> list[Pack]:
        """The packs that these ticks should become. For plain ticks that may be only the first of them."""
        ticks = self._ticks(max(now.first, self._first_kept), now.last, None if now.rows else _TICKS_PLANNED)
        tick, devices = times(ticks["tick"]), ticks["devices"].to_numpy()
        half = ticks["tolerance"].fill_null(self._settings["tolerance"]).to_numpy() / 2
        rounding = np.where(tick < self._round_cut, self._policy.rounding or half, 0.0)
        rounding = np.full(len(tick), now.rounding) if now.rounding else rounding
        has_regions = (tick >= self._strip_cut) & now.has_regions
        most = max(PACK_ROWS, min(_LEAST_TICKS * int(devices.max(initial=0)), _MOST_ROWS))
        planned = []
        for kind, steps in groupby(range(len(tick)), lambda step: (float(rounding[step]), bool(has_regions[step]))):
            for group in groups_within({step: int(devices[step]) for step in steps}, most):
                planned.append(Pack(int(tick[group[0]]), int(tick[group[-1]]), int(devices[group].sum()), *kind))
        if now.rows and now.first >= self._first_kept and sum(pack.rows for pack in planned) != now.rows:
            raise Unpackable(self._folder, now, "`ticks` does not count their rows")
        return planned

    def _ticks(self, first: int, last: int, most: int | None = None) -> pa.Table:
        ticks = self._stored.plain("ticks", 1, 0)
        for group in self._stored.plain_groups("ticks", first, last):
            ticks = pa.concat_tables([ticks, group]).sort_by("tick")[:most]
        return ticks

    def _replace(self, old: list[Pack], new: list[Pack]) -> None:
        was = old[0] if old else Pack(NEVER, NEVER, 0, 0.0, True)
        root, done = self._folder.path / PACKED, Counter[str]()
        if root.is_symlink():
            raise InputError(f"{root} is a link, so no day can be put there in one step; link {self._folder.path}.")
        with replacing(self._folder, root, {pack.path_in(self._folder) for pack in old}, self._patience) as aside:
            for pack in new:
                # Plain rows of a tick that `ticks` lacks must not be passed over, since they would then be removed.
                since = pack.first if old else max(packed_until(packs_of(self._folder)) + 1, self._first_kept)
                if pack.rounding != was.rounding:
                    self._sum_days(pack)
                steps = {"packed": not old, "rounded": pack.rounding != was.rounding}
                steps["stripped"] = pack.has_regions != was.has_regions
                ticks = self._write(aside / pack.name, pack, since, to_round=steps["rounded"])
                done.update({step: ticks for step, taken in steps.items() if taken})
        self.done += done

    def _sum_days(self, pack: Pack) -> None:
        """To the end of the pack's last day, which the next pack would otherwise share."""
        if parse_duration(self._settings["tick"]) <= LONGEST_TICK and summed_until(self._folder) < pack.last:
            store_daily(self._folder, self._zone.day_of(pack.last))

    def _write(self, path: Path, pack: Pack, since: int, *, to_round: bool) -> int:
        """Gives the number of its ticks."""
        rows, ticks = self._stored.between(since, pack.last), self._ticks(pack.first, pack.last)
        regions = int(ticks["regions"].to_numpy().sum())
        if len(rows.assignments) != pack.rows or (pack.has_regions and len(rows.samples) != regions):
            raise Unpackable(self._folder, pack, "`ticks` does not count their rows")
        rows = rows if pack.has_regions else rows.without_regions()
        rows = self._packing.rounded(rows, pack.rounding) if to_round else rows
        try:
            write_parts(path, self._packing.pack(rows, pack.rounding))
            found = self._packing.unpack(read_parts(path, with_regions=pack.has_regions))
        except ValueError as error:
            raise Unpackable(self._folder, pack, str(error)) from None
        if column := self._packing.differs(rows, found, in_statistics=not pack.rounding):
            raise Unpackable(self._folder, pack, f"{column} would not come back as it is stored")
        return len(ticks)
