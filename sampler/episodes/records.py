"""Episodes as numpy records, which name devices by their slots, and as rows, which name them by their ids."""

from collections.abc import Sequence
from typing import Any, get_args

import numpy as np
import pyarrow as pa

from ...schemas.episodes import Ending
from ...schemas.tables import EPISODES, TIME
from ...schemas.times import iso
from ..readings.buffers import pc

ENDINGS: tuple[Ending, ...] = get_args(Ending)
_CENTRE = ("centre_lat", "centre_lon", "centre_x", "centre_y")
_NAME = [("founder", "<i4"), ("started", "<i8")]
_EXTENT = [("size", "<i8"), ("peak", "<f8"), ("peak_slot", "<i4")]
# An episode in one tick. `side` is 1 above and -1 below. `now` is of that tick, and `most` of its life until then.
EPISODE = np.dtype(
    [
        ("name", _NAME),
        ("tick", "<i8"),
        ("side", "i1"),
        ("threshold", "<f8"),
        ("now", _EXTENT),
        ("most", _EXTENT),
        ("centre", "<f8", len(_CENTRE)),
    ]
)
# `ending` is a place in ENDINGS, or -1 for a beginning. `heir` is what the episode merged into, if it did.
EVENT = np.dtype([("episode", EPISODE), ("ending", "i1"), ("heir", _NAME)])


def episode_rows(episodes: np.ndarray, members: np.ndarray, events: pa.Table, roster: pa.Array) -> pa.Table:
    """Rows of the table `episodes`. `members` has the slots of each in turn, and `events` is of the same ticks."""
    columns = _columns(episodes, "now", roster)
    offsets = np.append(0, np.cumsum(columns["size"])).astype(np.int32)
    columns["members"] = pa.ListArray.from_arrays(offsets, roster.take(members))
    columns["absorbed"] = _absorbed(columns, events.filter(events["merged_into"].is_valid()))
    return pa.table([columns[name] for name in EPISODES.names], schema=EPISODES)


def event_rows(events: np.ndarray, roster: pa.Array) -> pa.Table:
    """With the fields of an alert."""
    began, merged = events["ending"] < 0, events["ending"] == ENDINGS.index("merged")
    return pa.table(
        {
            "event": pa.array(["ended", "began"]).take(began.astype(np.int8)),
            **_columns(events["episode"], "most", roster),
            "reason": pa.array(ENDINGS).take(pa.array(events["ending"], mask=began)),
            "merged_into": pc.if_else(merged, _ids(events["heir"], roster), None),
        }
    )


def _columns(episodes: np.ndarray, extent: str, roster: pa.Array) -> dict[str, Any]:
    return {
        "episode_id": _ids(episodes["name"], roster),
        "tick": pa.array(episodes["tick"].copy(), TIME),
        "started": pa.array(episodes["name"]["started"].copy(), TIME),
        "side": pa.array(["below", "above"]).take((episodes["side"] > 0).astype(np.int8)),
        "threshold": episodes["threshold"].copy(),
        "size": episodes[extent]["size"].copy(),
        "peak": episodes[extent]["peak"].copy(),
        "peak_device_id": roster.take(episodes[extent]["peak_slot"].copy()),
        **{name: pa.array(episodes["centre"][:, axis].copy(), from_pandas=True) for axis, name in enumerate(_CENTRE)},
    }


def _ids(names: np.ndarray, roster: pa.Array) -> pa.Array:
    ticks, places = np.unique(names["started"], return_inverse=True)
    stamps = pa.array(map(iso, ticks.tolist()), pa.string()).take(places)
    return pc.binary_join_element_wise(roster.take(names["founder"].copy()), stamps, "@")


def _absorbed(columns: dict[str, Any], merges: pa.Table) -> pa.Array:
    def keys(ticks: Sequence[Any], ids: Sequence[Any]) -> pa.Array:
        return pc.binary_join_element_wise(pc.cast(pc.cast(ticks, pa.int64()), pa.string()), ids, " ")

    heirs = pc.index_in(keys(merges["tick"], merges["merged_into"]), keys(columns["tick"], columns["episode_id"]))
    rows = heirs.to_numpy().astype(np.intp)
    offsets = np.append(0, np.cumsum(np.bincount(rows, minlength=len(columns["tick"])))).astype(np.int32)
    return pa.ListArray.from_arrays(
        offsets, merges["episode_id"].combine_chunks().take(np.argsort(rows, kind="stable"))
    )
