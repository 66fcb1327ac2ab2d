"""Notices devices that have different values at one time, which mostly means that a column mixes several signals.

Signals may lie far apart, even in different files, and memory is bounded. So all readings are kept of those times
whose hashes are least. That finds a mixture wherever it lies, though in a large input it may miss a stray repeat.
In a very large fleet, only the readings of some devices are kept.
"""

import shlex
from collections import defaultdict

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...sampler.readings.batches import Decoded
from ...sampler.readings.buffers import as_mask, bytes_of, distinct, pc, take
from ...sampler.readings.notes import warn_once
from ...sampler.time.values import SAME_TIME, same_time_advice, same_time_rule
from ...schemas.conventions import quoted
from ...schemas.errors import InputError
from ...schemas.inputs import InputSettings
from ...schemas.times import iso
from ..formats.joining import hour_column
from ..formats.roles import SIGNAL, listed, reading_roles
from ..formats.tables.layout import is_number_or_time
from .second_look import SecondLook, other_cells

_MOST_KEPT = 2**13
_MOST_UNTHINNED = 2**17
_MOST_EXPLAINED = 100
_MOST_ROWS = 100_000
# Of devices' times. Fewer conflicts are taken for corrections, unless a column is named as one of signals.
_SHARE_OF_A_MIXTURE = 0.1
_GOLDEN = np.int64(-0x61C8864680B583EB)

_Readings = tuple[pa.Array, NDArray[np.int64], NDArray[np.float64]]
_Key = tuple[str, int]
# The other cells of each reading of one device and time.
_Group = list[tuple[str, ...]]


class MixedSignals(InputError):
    def __init__(self, message: str, condition: str) -> None:
        super().__init__(message)
        self.condition = condition


class Conflicts:
    def __init__(self) -> None:
        self._limit = np.iinfo(np.int64).max
        self._parts: list[_Readings] = []
        self._count, self._most = 0, _MOST_KEPT
        self._is_thinned = False

    def add(self, decoded: Decoded) -> None:
        hashes = decoded.time * _GOLDEN
        if not len(rows := np.flatnonzero(hashes <= self._limit)):
            return
        if self._is_thinned and not len(rows := rows[_some_devices(take(decoded.device_id, rows))]):
            return
        if self._count + len(rows) > 2 * self._most:
            known = np.concatenate([hashes[rows], *(times * _GOLDEN for _, times, _ in self._parts)])
            # Every 16th is enough to place the limit.
            self._limit = np.sort(known[::16])[_MOST_KEPT // 16]
            rows = rows[hashes[rows] <= self._limit]
            self._sift()
            # One time of a large fleet may be more than is wanted.
            self._most = max(_MOST_KEPT, self._count + len(rows))
        self._parts.append((take(decoded.device_id, rows), decoded.time[rows], decoded.value[rows]))
        self._count += len(rows)
        # In a large fleet even one time has too many readings, so from now on only some devices count.
        if self._count > _MOST_UNTHINNED and not self._is_thinned:
            self._is_thinned = True
            self._sift()

    def absorb(self, other: "Conflicts") -> None:
        """Take in what another reader of the same input kept."""
        self._limit, self._is_thinned = min(self._limit, other._limit), self._is_thinned or other._is_thinned
        self._parts += other._parts
        self._sift()

    def _sift(self) -> None:
        """Drop the kept readings whose time or device no longer counts."""
        parts, self._parts = self._parts, []
        for ids, times, values in parts:
            kept = _some_devices(ids) if self._is_thinned else np.arange(len(times))
            if len(kept := kept[times[kept] * _GOLDEN <= self._limit]):
                self._parts.append((take(ids, kept), times[kept], values[kept]))
        self._count = sum(len(times) for _, times, _ in self._parts)

    def explain(self, place: str, settings: InputSettings, again: SecondLook) -> None:
        if lesser := self.raise_a_mixture(place, settings, again):
            warn_once(lesser, SAME_TIME)

    def raise_a_mixture(self, place: str, settings: InputSettings, again: SecondLook) -> str | None:
        """Raises MixedSignals if a column tells the values apart throughout. For other conflicts it gives words."""
        sizes, share = self._find()
        if not sizes:
            return None
        device, time = next(iter(sizes))
        aggregate, same_time = getattr(settings, "aggregate", "latest"), getattr(settings, "same_time", None)
        problem = f"In {place}, device {quoted(device)} has different values at {iso(time)}"
        roles = (
            role for role in reading_roles(settings) if role in ("device_id", "time", "value") or "formula " in role
        )
        taken = [name for role in roles for name in again.names_of(role, settings)]
        names = [name for name in again.names if name not in taken]
        is_common = share >= _SHARE_OF_A_MIXTURE
        groups = _groups(sizes, names, again) if names and (is_common or SIGNAL.candidates(names)) else []
        if (found := _telling_column(names, groups)) is None:
            return None if same_time else f"{problem}. {same_time_advice(aggregate)}"
        column, labels = found
        condition = f"{column}={labels[0]}"
        problem += f", which {quoted(column)} tells apart: it holds {listed(labels)}"
        problem += f". Pick one with --where {shlex.quote(condition)}{_or_join(column, settings, again)}."
        asked = (again.names_of(role, settings) for role in reading_roles(settings) if role.startswith("where "))
        if [column] in asked or not ((is_common and not same_time) or SIGNAL.candidates([column])):
            return f"{problem} {as_it_is(settings)}"
        raise MixedSignals(problem, condition)

    def _kept(self) -> _Readings:
        ids, times, values = zip(*self._parts, strict=True)
        return pa.concat_arrays(ids), np.concatenate(times), np.concatenate(values)

    def _find(self) -> tuple[dict[_Key, int], float]:
        """The number of readings of the first conflicts, and the share of devices' times that have one."""
        if not self._parts:
            return {}, 0
        ids, times, values = self._kept()
        devices = distinct(ids)[1]
        order = np.lexsort((devices, times))
        starts = np.flatnonzero(np.append(True, (np.diff(devices[order]) != 0) | (np.diff(times[order]) != 0)))
        differ = np.minimum.reduceat(values[order], starts) < np.maximum.reduceat(values[order], starts)
        firsts, sizes = order[starts[differ]], np.diff(starts, append=len(order))[differ]
        earliest = np.argsort(firsts)[:_MOST_EXPLAINED]
        keys = zip(take(ids, firsts[earliest]).to_pylist(), times[firsts[earliest]].tolist(), strict=True)
        return dict(zip(keys, sizes[earliest].tolist(), strict=True)), float(differ.mean())


def as_it_is(settings: InputSettings) -> str:
    rule = same_time_rule(getattr(settings, "aggregate", "latest"), getattr(settings, "same_time", None))
    return f"As it is, {rule}; see --same-time."


def _some_devices(ids: pa.Array) -> NDArray[np.intp]:
    """The rows of about one id in seven, by the sum of its bytes."""
    data, bounds = bytes_of(ids)
    return np.flatnonzero(np.diff(np.append(0, data.cumsum())[bounds]) % 7 == 0)


def _groups(sizes: dict[_Key, int], names: list[str], again: SecondLook) -> list[_Group]:
    groups: dict[_Key, _Group] = defaultdict(list)
    ids, times = pa.array({device for device, _ in sizes}, pa.string()), [time for _, time in sizes]
    left = min(sum(sizes.values()), _MOST_ROWS)
    for cells, decoded in again.read(names):
        rows = np.flatnonzero(np.isin(decoded.time, times) & as_mask(pc.is_in(decoded.device_id, ids)))
        columns = (other_cells(cells, name, decoded.origins.numbers[rows]).to_pylist() for name in names)
        keys = zip(take(decoded.device_id, rows).to_pylist(), decoded.time[rows].tolist(), strict=True)
        for key, texts in zip(keys, zip(*columns, strict=True), strict=True):
            if key in sizes:
                groups[key].append(texts)
                left -= 1
        if left <= 0:
            break
    return [group for group in groups.values() if len(group) > 1]


def _telling_column(names: list[str], groups: list[_Group]) -> tuple[str, list[str]] | None:
    """One whose few labels recur from conflict to conflict, unlike a second measurement or a time of arrival."""
    found = []
    for index, name in enumerate(names if groups else ()):
        labels = list(dict.fromkeys(texts[index] for group in groups for texts in group))
        counts = [len({texts[index] for texts in group}) for group in groups]
        are_numbers, is_named = all(map(is_number_or_time, labels)), bool(SIGNAL.candidates([name]))
        recur = len(labels) <= min(sum(counts) / 2, 4 * max(counts)) or (len(groups) == 1 and not are_numbers)
        if sum(count > 1 for count in counts) >= 0.9 * len(groups) and (is_named or recur or hour_column([name])):
            rank = not is_named, "unit" in name.lower(), are_numbers, -sum(counts), len(labels)
            found.append((rank, index, labels))
    if not found:
        return None
    _, index, labels = min(found)
    return names[index], sorted(labels, key=lambda label: not label)


def _or_join(column: str, settings: InputSettings, again: SecondLook) -> str:
    """The column may rather be a missing part of the time or of the id."""
    role, noun = ("time", "time") if hour_column([column]) else ("device_id", "id")
    if SIGNAL.candidates([column]) or not (own := again.names_of(role, settings)):
        return ""
    return f", or if it is a part of the {noun}, give --{noun}-field {shlex.quote('+'.join([*own, column]))}"
