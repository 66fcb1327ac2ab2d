"""Rows of `assignments` and `samples` into the parts of a pack, and back. sql/packed.sql reads the same layout.

A pack stores what cannot be derived: each live device's value, the stretches for which a device stays in a region, and
those for which a region keeps its sample. A region is live while one of its members is.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ....sampler.readings.buffers import index_of, pc
from ....sampler.rules.bound import Bound, difference
from ....sampler.strategies.rows import dated_ids, region_statistics
from ....schemas.tables import ASSIGNMENTS, DEVICE_OFFSET, SAMPLES, TIME
from ..parquet import conformed
from .numbers import Floats, joined, rounded, split
from .packs import PARTS

Indices = NDArray[np.int64]
_NO_TIME = np.iinfo(np.int64).min
_DATED = r"(?s)^(?P<name>.*)@(?P<founded>\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d{6})?)Z$"
_STATISTICS = ("size", "mean", "std", "min", "max", "max_error")


class Rows(NamedTuple):
    """Of whole ticks. Where regions are gone there are no samples, and assignments have NULL for what those gave."""

    assignments: pa.Table
    samples: pa.Table

    def between(self, first: int, last: int) -> "Rows":
        return Rows(*(table.filter((times(table["tick"]) >= first) & (times(table["tick"]) <= last)) for table in self))

    def without_regions(self) -> "Rows":
        kept = self.assignments.select(["tick", "device_id", "value", "read_at"])
        return Rows(conformed(kept, self.assignments.schema), SAMPLES.empty_table())


@dataclass(frozen=True)
class Packing:
    """With `band`, a path error follows from the value and the estimate."""

    band: bool
    period: float | None
    offsets: bool

    @classmethod
    def of(cls, settings: dict[str, Any]) -> Self:
        return cls(settings.get("metric", "band") == "band", settings.get("period"), bool(settings.get("offsets")))

    def pack(self, rows: Rows, rounding: float) -> dict[str, pa.Table]:
        """The values are stored as they are given, so round them first."""
        members = rows.assignments.take(_by_device(rows.assignments))
        tick, value = times(members["tick"]), _floats(members["value"])
        readings = {"device_id": members["device_id"], "tick": members["tick"], **split(value)}
        readings |= {"delay": _since(members["read_at"], tick), "rounding": pa.repeat(rounding, len(tick))}
        if not len(rows.samples):
            return {"readings": conformed(pa.table(readings), PARTS["readings"])}
        samples = rows.samples.sort_by([("tick", "ascending"), ("region_id", "ascending")])
        names = samples["region_id"].unique()
        region = index_of(members["region_id"], names)
        offset = self._offsets(members)
        stored = _floats(members["path_error"])
        follows = self.band & (stored == self._distance(value, self._sample_of(members, samples) + offset))
        readings["path_error"] = pa.array(stored, mask=follows)

        starts, lasts = _stretches(tick, _ranks(members["device_id"]), region, offset.view(np.int64))
        moves = members.take(starts)
        for name, column in {"region": pa.array(region[starts]), **_in_steps(lasts=lasts)}.items():
            moves = moves.append_column(name, column)
        moves = moves.take(np.lexsort((region[starts], tick[starts])))
        parts = {"readings": pa.table(readings), "members": moves, "samples": _packed_samples(samples, names)}
        return {part: conformed(table, PARTS[part]) for part, table in parts.items()}

    def unpack(self, parts: dict[str, pa.Table]) -> Rows:
        """Assignments come by device and tick, and samples by region and tick."""
        readings = parts["readings"]
        tick, value = times(readings["tick"]), joined(readings)
        columns = {"tick": readings["tick"], "device_id": readings["device_id"], "value": value}
        columns["read_at"] = _after(tick, readings["delay"])
        schema = ASSIGNMENTS.append(DEVICE_OFFSET) if self.offsets else ASSIGNMENTS
        if "members" not in parts:
            return Rows(conformed(pa.table(columns), schema), SAMPLES.empty_table())
        moves, news = parts["members"], _unpacked_samples(parts["samples"])
        ids = readings["device_id"].unique()
        move = _standing(
            index_of(moves["device_id"], ids), times(moves["tick"]), index_of(readings["device_id"], ids), tick
        )
        region, offset = moves["region"].to_numpy()[move], self._offsets(moves)[move]
        new = _standing(parts["samples"]["region"].to_numpy(), times(news["tick"]), region, tick)
        # The views go by these ends, where the lines above go by the next start.
        for stretches, starts, rows in ((moves, moves["tick"], move), (parts["samples"], news["tick"], new)):
            ends = times(starts) + times(stretches["lasts"]) * times(stretches["step"])
            if (tick < times(starts)[rows]).any() or (tick > ends[rows]).any():
                raise ValueError("a reading has no region or no sample")
        derived = self._distance(value, _floats(news["value"])[new] + offset)
        errors = np.where(readings["path_error"].is_valid().to_numpy(), _floats(readings["path_error"]), derived)
        columns |= {name: news[name].take(new) for name in ("region_id", "leader_id")}
        columns |= {"path_error": errors, DEVICE_OFFSET.name: offset}

        _, first, row = np.unique(_keys(new, tick, np.unique(tick)), return_index=True, return_inverse=True)
        samples = news.take(new[first]).set_column(0, "tick", readings["tick"].take(first))
        with np.errstate(all="ignore"):
            statistics = region_statistics(row, _floats(samples["value"]), value, errors, self.period)
        for name, column in zip(_STATISTICS, statistics, strict=True):
            samples = samples.append_column(name, pa.array(column))
        return Rows(conformed(pa.table(columns), schema), conformed(samples, SAMPLES))

    def rounded(self, rows: Rows, most: float) -> Rows:
        """Samples stay exact. Their statistics are left as they were, since a pack does not store them."""
        members = rows.assignments
        value = rounded(_floats(members["value"]), most)
        members = _with(members, "value", value)
        if self.band and len(rows.samples):
            estimate = self._sample_of(members, rows.samples) + self._offsets(members)
            members = _with(members, "path_error", self._distance(value, estimate))
        return Rows(members, rows.samples)

    def differs(self, given: Rows, found: Rows, *, in_statistics: bool) -> str | None:
        """The first column in which what was unpacked is not what was packed."""
        ours, theirs = (
            Rows(
                rows.assignments.take(_by_device(rows.assignments)),
                rows.samples.sort_by([("tick", "ascending"), ("region_id", "ascending")]),
            )
            for rows in (given, found)
        )
        for table, one, other in zip(Rows._fields, ours, theirs, strict=True):
            for name in one.column_names:
                if name in _STATISTICS and not in_statistics:
                    continue
                if name in ("mean", "std") and len(one) == len(other):
                    # Sums are rounded in the order of the members.
                    size = np.maximum(np.abs(_floats(one["min"])), np.abs(_floats(one["max"]))) + (self.period or 0)
                    same = (self._distance(_floats(one[name]), _floats(other[name])) <= 1e-9 * size).all()
                else:
                    same = _bits(one[name]).equals(_bits(other[name]))
                if not same:
                    return f"{table}.{name}"
        return None

    def _offsets(self, members: pa.Table) -> Floats:
        return _floats(members[DEVICE_OFFSET.name]) if self.offsets else np.zeros(len(members))

    def _distance(self, values: Floats, others: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return difference(Bound(0.0, self.period), values, others)

    def _sample_of(self, members: pa.Table, samples: pa.Table) -> Floats:
        names = samples["region_id"].unique()
        known, wanted = ((index_of(rows["region_id"], names), times(rows["tick"])) for rows in (samples, members))
        return _floats(samples["value"])[_standing(*known, *wanted)]


def times(column: Any) -> Indices:
    return column.cast(pa.int64()).fill_null(_NO_TIME).to_numpy()


def _packed_samples(samples: pa.Table, names: pa.Array) -> pa.Table:
    """`samples` come by tick, and regions are numbered in that order."""
    region = index_of(samples["region_id"], names)
    samples, region = samples.take(order := np.argsort(region, kind="stable")), region[order]
    tick, value = times(samples["tick"]), _floats(samples["value"])
    lasting = (_ranks(samples["leader_id"]), value.view(np.int64), times(samples["sampled_at"]))
    starts, lasts = _stretches(tick, region, *lasting)
    stems, founded, dated = _taken_apart(names, tick[np.flatnonzero(np.diff(region, prepend=-1))])
    samples, region, tick = samples.take(starts), region[starts], tick[starts]
    name, leader = stems.take(region), samples["leader_id"]
    columns = {"region": region, "name": name, "dated": dated[region], "founded": pa.array(founded[region], TIME)}
    columns |= _in_steps(age=tick - founded[region], lasts=lasts) | {"delay": _since(samples["sampled_at"], tick)}
    return pa.table(columns | {"leader_id": pc.if_else(pc.equal(leader, name), None, leader), **split(value[starts])})


def _unpacked_samples(packed: pa.Table) -> pa.Table:
    name, founded = packed["name"].combine_chunks(), times(packed["founded"])
    tick = founded + times(packed["age"]) * times(packed["step"])
    columns = {"tick": pa.array(tick, TIME), "region_id": pc.if_else(packed["dated"], dated_ids(name, founded), name)}
    columns |= {"leader_id": pc.coalesce(packed["leader_id"], name), "value": joined(packed)}
    return pa.table(columns | {"sampled_at": _after(tick, packed["delay"])})


def _taken_apart(names: pa.Array, first_seen: Indices) -> tuple[pa.Array, Indices, NDArray[np.bool_]]:
    """A held region's id is its first leader and its first tick, and those compress better than its text."""
    stems, stamps = (part.fill_null("") for part in pc.extract_regex(names, _DATED).flatten())
    try:
        founded = np.array(stamps.to_pylist(), "M8[us]").astype(np.int64)
    except ValueError:  # A device's own id may look like that, with a month 13.
        founded = first_seen
    founded = np.where(founded == _NO_TIME, first_seen, founded)
    dated = np.asarray(pc.equal(dated_ids(stems, founded), names)) & (founded <= first_seen)
    return pc.if_else(dated, stems, names), np.where(dated, founded, first_seen), dated


def _stretches(ticks: Indices, *columns: np.ndarray) -> tuple[Indices, Indices]:
    """Where each run of equal rows starts, and how long after its first tick its last one comes."""
    changes = np.any([column[1:] != column[:-1] for column in columns], axis=0)
    starts = np.flatnonzero(np.append(True, changes))
    return starts, ticks[np.append(starts[1:], len(ticks)) - 1] - ticks[starts]


def _in_steps(**spans: Indices) -> dict[str, pa.Array]:
    """As multiples of the longest `step` that divides them all, which is mostly the tick."""
    step = int(np.gcd.reduce(np.concatenate(list(spans.values())))) or 1
    columns = {name: pa.array(span // step) for name, span in spans.items()}
    return columns | {"step": pa.repeat(step, len(columns["lasts"]))}


def _standing(subjects: np.ndarray, since: Indices, wanted: np.ndarray, at: Indices) -> Indices:
    """For each wanted subject and time, the last row of that subject up to then."""
    ticks = np.unique(since)
    order = np.argsort(keys := _keys(subjects, since, ticks), kind="stable")
    return order[np.searchsorted(keys[order], _keys(wanted, at, ticks), "right") - 1]


def _keys(subjects: np.ndarray, at: Indices, ticks: Indices) -> Indices:
    return subjects.astype(np.int64) * (len(ticks) + 1) + np.searchsorted(ticks, at, "right")


def _by_device(members: pa.Table) -> Indices:
    return np.lexsort((times(members["tick"]), _ranks(members["device_id"])))


def _ranks(texts: Any) -> NDArray[np.int32]:
    return index_of(texts, texts.unique().sort())


def _floats(column: Any) -> Floats:
    return np.asarray(column, np.float64)


def _bits(column: pa.ChunkedArray) -> pa.Array:
    whole = column.combine_chunks()
    return whole.view(pa.int64()) if column.type == pa.float64() else whole


def _since(column: Any, ticks: Indices) -> pa.Array:
    return pc.subtract(column.cast(pa.int64()), ticks)


def _after(ticks: Indices, delays: Any) -> pa.Array:
    return pc.add(delays, ticks).cast(TIME)


def _with(table: pa.Table, name: str, column: Floats) -> pa.Table:
    return table.set_column(table.column_names.index(name), name, pa.array(column))
