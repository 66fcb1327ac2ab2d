"""What a folder's values mean to a rebuild. Rises and means by time are made already, and must not be made again."""

from ...connectors.store.ages.packs import packs_of
from ...connectors.store.folder import Folder
from ...sampler.time.grid import TickGrid
from ...schemas.errors import InputError
from ...schemas.inputs import InputSettings
from ...schemas.settings import ReplaySettings
from ...schemas.times import iso
from ...sql.rule import read_rule

_COLUMNS = "device_id, time, value"
# These made the stored values and times from the original readings, which a rebuild does not have.
_APPLIED = ("formula", "scale", "value_part", "below_limit", "timezone")


class StoredValues:
    def __init__(self, folder: Folder, settings: ReplaySettings) -> None:
        self._path, self._rule, self._settings = folder.path, read_rule(folder), settings
        self._progress, self._rounded = folder.progress(), [pack for pack in packs_of(folder) if pack.rounding]
        if self._rule.counter and settings.counter:
            raise InputError(f"{folder.path} holds the rises of its counters already, so leave --counter out.")
        if self._rule.aggregate == settings.aggregate == "time-mean" and not self._rule.all_readings:
            raise InputError(f"{folder.path} holds each tick's mean by time already; --aggregate mean combines those.")
        stored = InputSettings().model_dump() | folder.manifest().settings
        self._unapplied = [name for name in _APPLIED if getattr(settings, name) != stored[name]]
        # A time that ends its period is stored as the microsecond before.
        self._shift = (stored["time_marks"] == "end") - (settings.time_marks == "end")

    def query(self) -> str:
        """Of the readings to replay. Where order decides, the late ones come last, and the latest of them last."""
        rows = "readings WHERE NOT late" if self._rule.counter else "readings"
        if self._settings.needs_order and not self._rule.counter:
            used = f"SELECT {_COLUMNS}, NULL AS grace_needed, repeat FROM stored.kept_readings WHERE NOT late"
            rows = f"({used} UNION ALL BY NAME FROM late_readings) ORDER BY grace_needed NULLS FIRST, repeat, value"
        time = f"make_timestamptz(epoch_us(time) + {self._shift})" if self._shift else "time"
        return f"SELECT device_id, {time} AS time, value FROM {rows}"

    def warnings(self) -> list[str]:
        rule, progress, found = self._rule, self._progress, []
        for name in self._unapplied:
            flag = f"--{name.replace('_', '-')}"
            found.append(f"{flag} has no effect on the readings that {self._path} keeps; replay the original files.")
        if rule.counter and progress.late_readings:
            late = f"{progress.late_readings:,} late readings of {self._path}"
            found.append(f"{late} are left out: they are totals, and the next rise has counted them.")
        if self._rounded:
            until, most = iso(self._rounded[-1].last), max(pack.rounding for pack in self._rounded)
            rounded = f"Up to {until}, the readings of {self._path} are rounded by up to {most:g}"
            found.append(f"{rounded}. The new history takes them for exact.")
        if rule.aggregate == "time-mean" and not rule.all_readings:
            found.append(
                f"{self._path} keeps means by time, so a silent device retains its mean, not its last reading."
            )
        if progress.superseded and self._regroups() and (self._rounded or not rule.all_readings):
            others = f"its {progress.superseded:,} other readings"
            found.append(
                f"{self._path} keeps one value per device and tick, so the new values are made without {others}."
            )
        return found

    def _regroups(self) -> bool:
        old, new = TickGrid.of(self._rule), TickGrid.of(self._settings)
        aggregate = self._rule.aggregate.removeprefix("time-")
        # A mean of means is no mean.
        remixed = aggregate == "mean" and (new.length != old.length or self._progress.late_readings > 0)
        return remixed or self._shift != 0 or self._settings.aggregate != aggregate or not new.has_ticks_of(old)
