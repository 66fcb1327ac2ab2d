"""A span of ticks under one tolerance, with its assignments joined to their samples.

Rows that cannot be joined are reported here and left out, so later checks see one row per tick and device, each with
exactly one sample.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from .findings import Breach, Findings
from .fleet import FleetState
from .history import numbers, places, times

Indices = NDArray[np.signedinteger]


@dataclass(frozen=True)
class Rows:
    """Rows of assignments or samples. `step` is the place of each one's tick in the span; `device` its subject."""

    table: pa.Table
    subject: str
    step: Indices
    device: Indices
    findings: Findings

    def __len__(self) -> int:
        return len(self.step)

    def take(self, rows: Indices) -> "Rows":
        if len(rows) == len(self) and (rows[1:] > rows[:-1]).all():
            return self
        return Rows(self.table.take(rows), self.subject, self.step[rows], self.device[rows], self.findings)

    def cell(self, column: str, row: int) -> Any:
        return self.table[column][row].as_py()

    def numbers(self, column: str, absent: Any) -> NDArray[np.float64]:
        """`absent` stands in for a column that this kind of folder does not have."""
        return numbers(self.table[column]) if column in self.table.column_names else absent + np.zeros(len(self))

    def report(self, promise: str, broken: NDArray[np.bool_], detail: Callable[[int], str]) -> None:
        def describe(row: int) -> Breach:
            return Breach(promise, detail(row), self.table["tick"][row].value, self.cell(self.subject, row))

        self.findings.add_rows(promise, broken, describe)


class Span:
    """`fleets` has the fleet's state in each tick, and `ids` the devices by number."""

    def __init__(
        self,
        ticks: Indices,
        fleets: list[FleetState],
        ids: pa.Array,
        assignments: pa.Table,
        samples: pa.Table,
        findings: Findings,
    ) -> None:
        def numbered(table: pa.Table, subject: str) -> Rows:
            steps = np.searchsorted(ticks, times(table["tick"]))
            return Rows(table, subject, steps, places(table[subject], ids), findings)

        self.ticks, self.fleets, self.ids = ticks, fleets, ids
        members = _one_per_device(numbered(assignments, "device_id"), fleets)
        # `region` is each member's row in `samples`.
        self.members, self.samples, self.region = _joined(members, numbered(samples, "leader_id"))
        self.sample = numbers(self.samples.table["value"])
        # A changes store has no values, so there each member is taken to read its sample.
        self.value = self.members.numbers("value", self.sample[self.region])
        self.path_error = self.members.numbers("path_error", 0)
        self.estimate = self.sample[self.region] + self.members.numbers("device_offset", 0)
        # Per tick and device, its row in `members` or -1. The spare last column answers for device -1.
        self.member_at = np.full((len(ticks), len(ids) + 1), -1, np.int32)
        self.member_at[self.members.step, self.members.device] = np.arange(len(self.members))
        leader = self.member_at[self.samples.step, self.samples.device]
        # Per sample, its leader's row in `members`, or -1 if that is not a member.
        self.leader = np.where(np.append(self.region, -1)[leader] == np.arange(len(self.samples)), leader, -1)

    def stretches(self) -> Iterator[tuple[FleetState, slice]]:
        """Each state of the fleet with its steps."""
        start = 0
        for fleet, steps in groupby(self.fleets):
            yield fleet, slice(start, start := start + len(list(steps)))


def check_values(ticks: Indices, fleets: list[FleetState], ids: pa.Array, rows: pa.Table, findings: Findings) -> None:
    """All that is left to check in assignments that have lost their regions."""
    steps = np.searchsorted(ticks, times(rows["tick"]))
    members = _one_per_device(Rows(rows, "device_id", steps, places(rows["device_id"], ids), findings), fleets)
    values = numbers(members.table["value"])
    members.report("storage", ~np.isfinite(values), lambda row: f"its value is {values[row]}.")


def _one_per_device(members: Rows, fleets: list[FleetState]) -> Rows:
    present = np.pad([fleet.present for fleet in fleets], ((0, 0), (0, 1)))
    in_fleet = present[members.step, members.device]
    members.report("membership", ~in_fleet, lambda _: "it has a region, but was not in the device table at that tick.")
    members = members.take(np.flatnonzero(in_fleet))
    kept, repeated = _first_of_each(members.step * present.shape[1] + members.device)
    members.report("membership", repeated, lambda _: "it has more than one row in assignments.")
    return members.take(kept)


def _joined(members: Rows, samples: Rows) -> tuple[Rows, Rows, Indices]:
    names = samples.table["region_id"].unique().drop_null()

    def keys(rows: Rows) -> Indices:
        name = places(rows.table["region_id"], names)
        return np.where(name < 0, -1, rows.step * len(names) + name)

    sample_keys = keys(samples)
    kept, repeated = _first_of_each(sample_keys)
    samples.report("membership", repeated, lambda row: f"region {samples.cell('region_id', row)} has a second sample.")
    samples, sample_keys, member_keys = samples.take(kept), sample_keys[kept], keys(members)
    region = np.searchsorted(sample_keys, member_keys)
    found = (np.append(sample_keys, -1)[region] == member_keys) & (member_keys >= 0)
    members.report("membership", ~found, lambda row: f"its region {members.cell('region_id', row)} has no sample.")
    return members.take(np.flatnonzero(found)), samples, region[found]


def _first_of_each(keys: Indices) -> tuple[Indices, NDArray[np.bool_]]:
    """The first row of each key, in the order of the keys, and a mask of the other rows."""
    _, first = np.unique(keys, return_index=True)
    repeated = np.ones(len(keys), bool)
    repeated[first] = False
    return first, repeated
