"""The rows of `devices` and `links` that record the step from one revision of the fleet to another."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...sampler.fleet.topology import Topology
from ...sampler.readings.buffers import pc
from ...schemas.tables import TIME
from .fleets import Fleet


def fleet_rows(old: Fleet | None, new: Fleet, from_tick: int) -> dict[str, pa.Table]:
    devices, now = new.topology.devices, link_codes(new, new.topology)
    if old is None:
        return {"devices": stamped(devices, from_tick, len(devices)), "links": link_rows(new, now[:0], now, from_tick)}

    devices = devices.filter(changed_devices(old, new))
    left = old.topology.ids.filter(pa.array(~np.isin(old.slots, new.slots)))
    with_left = pa.concat_tables([devices, pa.table({"device_id": left})], promote_options="default")
    return {
        "devices": stamped(with_left, from_tick, len(devices)),
        "links": link_rows(new, link_codes(old, old.topology), now, from_tick),
    }


def stamped(rows: pa.Table, from_tick: int, present: int) -> pa.Table:
    """Rows after the first `present` record removals."""
    rows = rows.append_column("from_tick", pa.repeat(pa.scalar(from_tick, TIME), len(rows)))
    return rows.append_column("removed", pa.array(np.arange(len(rows)) >= present))


def link_codes(fleet: Fleet, topology: Topology) -> NDArray[np.int64]:
    """Each link as one number made of its ends' slots, sorted."""
    a, b = topology.pairs()
    return np.sort(fleet.slots.take(a).astype(np.int64) << 32 | fleet.slots.take(b))


def link_rows(
    fleet: Fleet, before: NDArray[np.int64], now: NDArray[np.int64], from_tick: int, *, anew: bool = False
) -> pa.Table:
    """With `anew`, links that stay get a row too."""
    made = now if anew else _not_among(now, before)
    codes = np.concatenate([made, _not_among(before, now)])
    ends = {"a": fleet.roster.take(codes >> 32), "b": fleet.roster.take(codes & 0xFFFFFFFF)}
    return stamped(pa.table(ends), from_tick, len(made))


def _not_among(codes: NDArray[np.int64], others: NDArray[np.int64]) -> NDArray[np.int64]:
    return codes[others.take(np.searchsorted(others, codes), mode="clip") != codes] if len(others) else codes


def changed_devices(old: Fleet, new: Fleet) -> NDArray[np.bool_]:
    if old.topology.devices.schema != new.topology.devices.schema:
        return np.ones(len(new.slots), bool)
    row_of_slot = np.full(len(new.roster), -1)
    row_of_slot[old.slots] = np.arange(len(old.slots))
    old_rows = row_of_slot[new.slots]
    changed = old_rows < 0
    for before, now in zip(old.topology.devices.columns, new.topology.devices.columns, strict=True):
        before = before.take(old_rows.clip(0))
        differ = pc.not_equal(before, now).fill_null(False)
        changed |= differ.to_numpy() | (before.is_null().to_numpy() != now.is_null().to_numpy())
    return changed
