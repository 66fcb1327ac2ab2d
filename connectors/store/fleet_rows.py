"""The rows of `devices` and `links` that record the step from one revision of the fleet to another."""

import numpy as np
import pyarrow as pa
import pyarrow.compute
from numpy.typing import NDArray

from ...schemas.tables import TIME
from .fleets import Fleet


def fleet_rows(old: Fleet | None, new: Fleet, from_tick: int) -> dict[str, pa.Table]:
    devices, links = new.topology.devices, _links(new)
    if old is None:
        return {"devices": stamped(devices, from_tick, len(devices)), "links": stamped(links, from_tick, len(links))}

    devices = devices.filter(changed_devices(old, new))
    left = old.topology.ids.filter(pa.array(~np.isin(old.slots, new.slots)))
    old_codes, new_codes = _link_codes(old), _link_codes(new)
    links, cut = links.filter(~np.isin(new_codes, old_codes)), _links(old).filter(~np.isin(old_codes, new_codes))
    with_left = pa.concat_tables([devices, pa.table({"device_id": left})], promote_options="default")
    return {
        "devices": stamped(with_left, from_tick, len(devices)),
        "links": stamped(pa.concat_tables([links, cut]), from_tick, len(links)),
    }


def stamped(rows: pa.Table, from_tick: int, present: int) -> pa.Table:
    """Rows after the first `present` record removals."""
    rows = rows.append_column("from_tick", pa.repeat(pa.scalar(from_tick, TIME), len(rows)))
    return rows.append_column("removed", pa.array(np.arange(len(rows)) >= present))


def _links(fleet: Fleet) -> pa.Table:
    a, b = fleet.topology.pairs()
    return pa.table({"a": fleet.topology.ids.take(a), "b": fleet.topology.ids.take(b)})


def _link_codes(fleet: Fleet) -> NDArray[np.int64]:
    a, b = fleet.topology.pairs()
    return fleet.slots[a].astype(np.int64) << 32 | fleet.slots[b]


def changed_devices(old: Fleet, new: Fleet) -> NDArray[np.bool_]:
    if old.topology.devices.schema != new.topology.devices.schema:
        return np.ones(len(new.slots), bool)
    row_of_slot = np.full(len(new.roster), -1)
    row_of_slot[old.slots] = np.arange(len(old.slots))
    old_rows = row_of_slot[new.slots]
    changed = old_rows < 0
    for before, now in zip(old.topology.devices.columns, new.topology.devices.columns, strict=True):
        before = before.take(old_rows.clip(0))
        differ = pyarrow.compute.call_function("not_equal", [before, now]).fill_null(False)
        changed |= differ.to_numpy() | (before.is_null().to_numpy() != now.is_null().to_numpy())
    return changed
