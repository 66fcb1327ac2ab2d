"""Whole ticks from the changes store, as rows of assignments and samples that lack what comes from readings."""

import numpy as np
import pyarrow as pa

from ...schemas.tables import TIME
from .findings import Findings
from .history import places, times
from .span import Indices, Rows


class Rebuilder:
    """Takes spans in order. The last tick of one is carried into the next, as its step 0."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._carried: tuple[pa.Table, pa.Table] | None = None

    def rebuild(self, ticks: Indices, tallies: pa.Table, moves: pa.Table, news: pa.Table) -> tuple[pa.Table, pa.Table]:
        """`moves` are the span's assignment_changes, and `news` its sample_changes."""
        is_frame = np.isin(ticks, times(tallies.filter(tallies["key_frame"])["tick"]))
        if self._carried is None and not is_frame[0]:
            self._findings.add("storage", "history starts here, but this is no key frame.", ticks[0])
        if self._carried is not None:
            moves, news = (pa.concat_tables(pair) for pair in zip(self._carried, (moves, news), strict=True))
        frames, steps = np.flatnonzero(is_frame) + 1, len(ticks) + 1

        by_device = self._sorted(moves, "device_id", moves["device_id"].unique(), ticks, subject="device_id")
        moves, (move, member_step) = by_device.table, _spread(by_device, frames, steps)

        names = moves["region_id"].unique().drop_null()
        # A region exists in the steps in which it has members. Keys order those by region, and then by step.
        keys, sample_of = np.unique(places(moves["region_id"], names)[move] * steps + member_step, return_inverse=True)
        rows = self._sorted(news, "region_id", names, ticks, subject="leader_id")
        stored = rows.device * steps + rows.step
        rows.report(
            "membership",
            (rows.step > 0) & ~np.isin(stored, keys),
            lambda row: f"it has a sample for region {rows.cell('region_id', row)}, which has no member.",
        )
        found = np.searchsorted(stored, keys, "right") - 1
        frame = np.append(0, frames)[np.searchsorted(frames, keys % steps, "right")]
        stands = np.append(stored, -1)[found] >= keys - keys % steps + frame
        standing = rows.table.take(pa.array(found, mask=~stands))

        members = moves.take(move)
        in_order = np.flatnonzero(stands)[np.argsort(keys[stands] % steps, kind="stable")]
        samples, sample_step = standing.take(in_order), keys[in_order] % steps
        members, samples = (
            table.set_column(0, "tick", pa.array(ticks[at - 1], TIME))
            for table, at in ((members, member_step), (samples, sample_step))
        )
        self._carried = members.filter(member_step == len(ticks)), samples.filter(sample_step == len(ticks))
        return members.append_column("leader_id", standing["leader_id"].take(sample_of)), samples

    def _sorted(self, table: pa.Table, key: str, names: pa.Array, ticks: Indices, subject: str) -> Rows:
        """By key and then by step. In the result, `device` is the key's place among the names."""
        step, number = np.searchsorted(ticks, times(table["tick"]), "right"), places(table[key], names)
        order = np.lexsort((step, number))
        rows = Rows(table, subject, step, number, self._findings).take(order)
        repeated = (np.diff(rows.device, prepend=-2) == 0) & (np.diff(rows.step, prepend=-1) == 0)
        rows.report("membership", repeated, lambda _: "it has more than one change in this tick.")
        return rows


def _spread(rows: Rows, frames: Indices, steps: int) -> tuple[Indices, Indices]:
    """Each device's row in each step up to its next row or the next key frame: the rows, and their steps in order."""
    next_frame = np.append(frames, steps)[np.searchsorted(frames, rows.step, "right")]
    next_row = np.where(np.diff(rows.device, append=-2) == 0, np.roll(rows.step, -1), steps)
    start = np.maximum(rows.step, 1)
    lengths = np.maximum(np.minimum(next_frame, next_row) - start, 0) * np.asarray(rows.table["region_id"].is_valid())
    row = np.repeat(np.arange(len(rows)), lengths)
    step = np.arange(len(row)) + (start + lengths - np.cumsum(lengths))[row]
    order = np.argsort(step, kind="stable")
    return row[order], step[order]
