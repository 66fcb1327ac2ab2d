"""Brings the snapshots of formats 1 and 2 into the steps of format 3.

Those formats have two flows. One tile has the steps `close`, `settle` or `barrier`, `tracks`, `episodes`, `tally` and
`tell`, and its `close` does the work of `release` too. Several tiles have `close` in place of `release`, then `gather`
for `close`, `tile` for `shard`, and `join`.
"""

import io
import pickle
from typing import Any

import numpy as np
import pyarrow as pa

from ..connectors.kafka.outputs.rows import ipc_bytes
from ..sampler.moving.roster import NO_IDS, packed, unpacked
from .names import ADMIT, CLOSE, COMMIT, FILE, FLEET, FLOW, JOIN, KAFKA, RELEASE, SHARD

# By step and key.
Snapshots = dict[tuple[str, str], Any]


def migrate(stored: dict[tuple[str, str], bytes]) -> dict[tuple[str, str], bytes | None]:
    """The snapshots that change, with None for those that go."""
    changed: Snapshots = {}
    for (step, key), pickled in stored.items():
        scope, _, name = step.rpartition(".")
        if step == f"{FLOW}.{KAFKA}" and "signals" not in (lane := loaded(pickled)):
            changed[step, key] = {"signals": {"": lane}}
        if (name, key) == (CLOSE, FLEET) and (f"{scope}.{RELEASE}", FLEET) not in stored:
            own = {(each.rpartition(".")[2], key): state for (each, key), state in stored.items() if _in(each, scope)}
            old = {place: loaded(state) for place, state in own.items() if place[0] != KAFKA}
            new = dict.fromkeys(old) | _migrated(old)
            changed |= {(f"{scope}.{each}", key): state for (each, key), state in new.items()}
    return {place: state and pickle.dumps(state) for place, state in changed.items()}


def _in(step: str, scope: str) -> bool:
    return step.rpartition(".")[0] == scope


def _migrated(old: Snapshots) -> Snapshots:
    """Takes what it needs out of `old`, and gives the rest back as it is."""
    close = old.pop((CLOSE, FLEET))
    ticks, seating = close["ticks"], close.get("seating") or {}
    release = {name: close[name] for name in ("schedule", "close_before", "groups")}
    named = len(ticks["values"]) + len(unpacked(seating.get("new_ids", packed(NO_IDS))))
    counts = close.get("counts", {start: arrived for start, (_, arrived) in ticks["open"].items()})
    release |= {"closed": ticks["closed"], "fresh": ticks["fresh"], "counts": counts, "named": named}
    new = {(RELEASE, FLEET): release} | (_of_tiles(old) if "counts" in close else _of_one_tile(old, ticks, seating))
    if "roster" in (admit := old.get((ADMIT, FLEET), {})):
        admit["gate"] = {"roster": admit.pop("roster"), "axes": seating["axes"]}
    if file := old.get((FILE, FLEET)):
        file |= {"sent": close["taken"], "has_begun": close["taken"] > 0}
        if "counts" not in close:
            # The shard takes its open ticks from the spool anew, so the source names them again.
            again, release["counts"], ticks["open"] = sum(counts.values()), {}, {}
            seating.get("fixes", {})["open"] = {}
            file |= {"sent": file["sent"] - again, "counted": file["counted"] - again}
            old[COMMIT, FLEET]["progress"]["received"] -= again
    return old | new


def _of_tiles(old: Snapshots) -> Snapshots:
    new: Snapshots = {}
    for step, key in list(old):
        if step == "gather":
            new[CLOSE, key] = {"ticks": old.pop((step, key))["ticks"], "seating": None}
        elif step == "tile":
            tile = old.pop((step, key))
            new[SHARD, key] = _shard(tile["revision"], tile["engine"], tile["saving"], tile["hot"], None)
    return new


def _of_one_tile(old: Snapshots, ticks: dict[str, Any], seating: dict[str, Any]) -> Snapshots:
    names = "settle", "tally", "tracks", "episodes", "tell"
    settle, tally, tracks, episodes, tell = (old.pop((name, FLEET), None) for name in names)
    revision = old[COMMIT, FLEET]["progress"].get("fleet_revision", 0) if (COMMIT, FLEET) in old else 0
    return {
        (CLOSE, FLEET): {"ticks": ticks, "seating": seating},
        (SHARD, FLEET): _shard(revision, settle, tally, np.empty(0, np.int32), tracks),
        (JOIN, FLEET): {"episodes": episodes, "encode": tell, "frame_is_due": False},
    }


def _shard(revision: int, elect: Any, tally: Any, near: np.ndarray, tracks: Any) -> dict[str, Any]:
    tally = tally and tally | {"revision": revision}
    return {"elect": elect, "tally": tally, "stage": {"revision": revision, "near": near, "fleet_rows": tracks}}


def loaded(pickled: bytes) -> Any:
    """Format 1 pickled Arrow tables, by way of two private functions of pyarrow. This makes IPC bytes of them."""
    return _WithoutPrivateFunctions(io.BytesIO(pickled)).load()


class _WithoutPrivateFunctions(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if name == "_restore_array":
            return lambda array: pa.Array.from_buffers(array[0], array[1], array[4], array[2], array[3])
        if name == "_reconstruct_table":
            return lambda columns, schema: ipc_bytes(pa.table(columns, schema))
        return super().find_class(module, name)
