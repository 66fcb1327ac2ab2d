"""Follows episodes from tick to tick. But for a pass over the values, the work goes by the devices past a limit."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ...schemas.episodes import EpisodeCounts, EpisodeSettings
from ..fleet.topology import Topology
from ..rules.bound import Bound, limit
from ..time.grid import TickGrid, as_grid
from .areas import centres, find_areas
from .records import ENDINGS, EPISODE, EVENT, episode_rows, event_rows

_NONE = -1


class _Over(NamedTuple):
    """The devices past a limit, each with its side and its place among the open episodes, or _NONE."""

    devices: np.ndarray
    sides: np.ndarray
    episodes: np.ndarray

    def where(self, chosen: np.ndarray) -> "_Over":
        return _Over(*(column[chosen] for column in self))


@dataclass(frozen=True)
class Followed:
    """Of a group of ticks: rows of `episodes`, and the beginnings and ends in their order."""

    episodes: pa.Table
    events: pa.Table


def releases_of(settings: EpisodeSettings, bound: Bound) -> np.ndarray:
    """By side: none, above and below. NaN for a side that has no limit."""
    limits = np.array([None, settings.above, settings.below], float)
    margins = limit(bound, limits) if settings.episode_margin is None else settings.episode_margin
    return np.array([0, 1, -1]) * limits - margins


class Tracker:
    """Between groups of ticks, devices go by their slots, which outlast edits of the fleet."""

    def __init__(
        self, settings: EpisodeSettings, bound: Bound, grid: TickGrid | int, state: dict[str, Any] | None = None
    ) -> None:
        self._least, self._grid = settings.episode_size, as_grid(grid)
        # Both are indexed by side, and no value reaches NaN. A device stays while side × value exceeds its release.
        self._limits = np.array([None, settings.above, settings.below], float)
        self._releases = releases_of(settings, bound)
        self._over = _Over(*state["over"]) if state else _Over(np.empty(0, int), np.empty(0, np.int8), np.empty(0, int))
        # Oldest first.
        self._open: np.ndarray = state["open"] if state else np.empty(0, EPISODE)
        self._next_tick: int | None = state["next_tick"] if state else None
        self.counts = EpisodeCounts.model_validate(state["counts"] if state else {})
        self._events: list[np.ndarray] = []

    def state(self) -> dict[str, Any]:
        """Its arrays are replaced and never changed, so they need no copying."""
        counts = self.counts.model_dump()
        return {"over": tuple(self._over), "open": self._open, "next_tick": self._next_tick, "counts": counts}

    @property
    def is_idle(self) -> bool:
        return bool(np.isnan(self._limits).all()) and not len(self._over.devices)

    def restate_open(self) -> None:
        """Have the next events start with the beginnings of the episodes that are open now."""
        self._note(self._open, _NONE)

    def advance(
        self, ticks: Iterable[tuple[int, np.ndarray, Topology]], roster: pa.Array, slots: np.ndarray
    ) -> Followed | None:
        """A tick is its start, its values (NaN where not live) and its links. None if there is nothing to tell."""
        self._leave_slots(slots, len(roster))
        episodes, members = [], []
        for start, values, topology in ticks:
            if self._next_tick not in (None, start):
                # The flow skips ticks in which no device is live.
                self._step(self._next_tick, np.full(len(values), np.nan), topology, slots)
            members.append(self._step(start, values, topology, slots))
            episodes += [self._open] if len(self._open) else []
            self._next_tick = self._grid.end(int(start))
        self._over = self._over._replace(devices=slots[self._over.devices])
        self.counts.open = len(self._open)
        if not episodes and not self._events:
            return None
        events, self._events = event_rows(_joined(self._events, EVENT), roster), []
        return Followed(
            episode_rows(_joined(episodes, EPISODE), slots[np.concatenate(members)], events, roster), events
        )

    def _leave_slots(self, slots: np.ndarray, slot_count: int) -> None:
        if len(self._over.devices):
            device_at = np.full(slot_count, _NONE, np.int32)
            device_at[slots] = np.arange(len(slots), dtype=np.int32)
            devices = device_at[self._over.devices]
            self._over = self._over._replace(devices=devices).where(devices != _NONE)

    def _step(self, tick: int, values: np.ndarray, topology: Topology, slots: np.ndarray) -> np.ndarray:
        """Returns the members of the open episodes, one episode after another."""
        before, known = self._over, len(self._open)
        sides = self._sides(values)
        over = np.flatnonzero(sides)
        stayed = sides[before.devices] == before.sides
        self.counts.alarms += len(over) - int(np.count_nonzero(stayed))
        if not known and len(over) < self._least:
            self._over = _Over(over, sides[over], np.full(len(over), _NONE))
            return over[:0]

        # An area goes on as the oldest episode of which it holds a member, and may begin one if it holds none.
        count, areas = find_areas(topology, sides, over)
        carried, none = before.where(stayed & (before.episodes != _NONE)), known + count
        episode_of = np.full(count, none)
        np.minimum.at(episode_of, areas[carried.devices], carried.episodes)
        born = np.flatnonzero((episode_of == none) & (np.bincount(areas[over], minlength=count) >= self._least))
        episode_of[born] = known + np.arange(len(born))
        numbers = episode_of[areas[over]]
        sizes = np.bincount(numbers, minlength=none)[:none]
        members = over[np.argsort(numbers, kind="stable")[: sizes.sum()]]

        places = np.append(np.cumsum(sizes > 0) - 1, _NONE)
        now = _measured(tick, members, sizes[sizes > 0], values, sides, topology, slots)
        now["threshold"] = self._limits[now["side"]]
        survivors = self._open[sizes[:known] > 0]
        _continue(survivors, now[: len(survivors)])
        if len(survivors) < known:
            heirs = np.full(known, none)
            np.minimum.at(heirs, carried.episodes, episode_of[areas[carried.devices]])
            self._note_ends(tick, np.flatnonzero(sizes[:known] == 0), places[heirs], now, values)
        self._note(now[len(survivors) :], _NONE)
        self.counts.begun += len(born)
        self._open, self._over = now, _Over(over, sides[over], places[numbers])
        return members

    def _sides(self, values: np.ndarray) -> np.ndarray:
        """A device is past a limit from when it reaches it, until it is the margin back or reaches the other."""
        sides, (devices, was, _) = np.zeros(len(values), np.int8), self._over
        sides[devices] = was * (was * values[devices] > self._releases[was])
        for side, reaches in (1, np.greater_equal), (-1, np.less_equal):
            if not np.isnan(self._limits[side]):
                sides[reaches(values, self._limits[side])] = side
        return sides

    def _note_ends(self, tick: int, ended: np.ndarray, heirs: np.ndarray, now: np.ndarray, values: np.ndarray) -> None:
        episodes, heirs = self._open[ended], heirs[ended]
        episodes["tick"] = tick
        heard = np.isin(ended, self._over.episodes[~np.isnan(values[self._over.devices])])
        causes = {"unwatched": np.isnan(self._limits[episodes["side"]]), "merged": heirs != _NONE, "cleared": heard}
        endings = np.select(list(causes.values()), list(map(ENDINGS.index, causes)), ENDINGS.index("silent"))
        self._note(episodes, endings)
        self._events[-1]["heir"][heirs != _NONE] = now["name"][heirs[heirs != _NONE]]

    def _note(self, episodes: np.ndarray, endings: np.ndarray | int) -> None:
        if len(episodes):
            events = np.zeros(len(episodes), EVENT)
            events["episode"], events["ending"] = episodes, endings
            self._events.append(events)


def _measured(
    tick: int,
    members: np.ndarray,
    sizes: np.ndarray,
    values: np.ndarray,
    sides: np.ndarray,
    topology: Topology,
    slots: np.ndarray,
) -> np.ndarray:
    """A record for each run of members, as if it began in this tick."""
    episodes, firsts = np.zeros(len(sizes), EPISODE), np.cumsum(sizes) - sizes
    if len(sizes):
        heights = values[members] * sides[members]
        highest = np.flatnonzero(heights == np.maximum.reduceat(heights, firsts).repeat(sizes))
        peaks, name, now = members[highest[np.searchsorted(highest, firsts)]], episodes["name"], episodes["now"]
        name["founder"], name["started"] = slots[members[firsts]], tick
        now["size"], now["peak"], now["peak_slot"] = sizes, values[peaks], slots[peaks]
        episodes["tick"], episodes["side"], episodes["most"] = tick, sides[peaks], now
        episodes["centre"] = centres(topology, members, firsts)
    return episodes


def _continue(before: np.ndarray, episodes: np.ndarray) -> None:
    """Give the records the names and the past of those that they follow."""
    episodes["name"], most, past = before["name"], episodes["most"], before["most"]
    size = np.maximum(most["size"], past["size"])
    np.copyto(most, past, where=past["peak"] * before["side"] >= most["peak"] * before["side"])
    most["size"] = size


def _joined(parts: list[np.ndarray], kind: np.dtype) -> np.ndarray:
    """numpy compares the fields of each part that it concatenates, which costs far more than the copying."""
    return np.frombuffer(b"".join(part.tobytes() for part in parts), kind)
