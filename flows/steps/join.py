"""The step that waits for a group from every shard, and makes of them what concerns the whole fleet."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from typing import TypedDict

import numpy as np
import pyarrow as pa

from ...schemas.tables import KEY_FRAME
from ..episodes import Episodes, EpisodesState
from ..items import Counted, Joined, ShardResult, Staged
from ..messages import MessagesState
from ..plan import Plan

_ADDED = ("devices", "regions", "used", "superseded", "messages")
_SAVED = ("readings", "updates", "deadband")


class JoinState(TypedDict):
    episodes: EpisodesState | None
    encode: MessagesState | None
    # The last tick had no live device.
    frame_is_due: bool


class Joining:
    def __init__(self, plan: Plan, state: JoinState | None) -> None:
        self._tables, self._messages = plan.tables, plan.messages(state and state["encode"])
        self._episodes = Episodes(plan, self._messages.alerts_topic, state and state["episodes"])
        self._frame_is_due = state["frame_is_due"] if state else False
        # A group's results all come within one epoch, so none is ever in a snapshot.
        self._waiting: list[deque[ShardResult]] = [deque() for _ in plan.shards]

    def state(self) -> JoinState:
        assert not any(self._waiting)
        episodes, encode = self._episodes.state(), self._messages.state()
        return {"episodes": episodes, "encode": encode, "frame_is_due": self._frame_is_due}

    def handle(self, items: list[ShardResult]) -> Iterator[Joined]:
        for result in items:
            self._waiting[result.shard].append(result)
        while all(self._waiting):
            yield self._join([results.popleft() for results in self._waiting])

    def _join(self, results: list[ShardResult]) -> Joined:
        ticks, revision = _added_up([result.ticks for result in results]), results[0].revision
        live = ticks["devices"].to_numpy() > 0
        counted = Counted(superseded=int(ticks["superseded"].to_numpy()[~live].sum()))
        rows, episodes = self._episodes.follow(revision, [scene for result in results for scene in result.scenes])
        rows["ticks"] = self._with_frames(ticks, live).filter(live)
        outbox = self._messages.encode([result.excerpt for result in results], rows)
        stored = {table: part for table, part in rows.items() if table in self._tables}
        staged = _without_ticks(_together([result.staged for result in results]), ticks["tick"].to_numpy()[~live])
        return Joined(revision, replace(staged, rows=staged.rows | stored | outbox), episodes, counted)

    def _with_frames(self, ticks: pa.Table, live: np.ndarray) -> pa.Table:
        """A tick with no live device is not stored. After it all rows are changes, so the next is a key frame."""
        if KEY_FRAME.name not in ticks.column_names:
            return ticks
        frames = ticks[KEY_FRAME.name].to_numpy() | np.append(self._frame_is_due, ~live[:-1])
        self._frame_is_due = not live[-1]
        return ticks.set_column(ticks.column_names.index(KEY_FRAME.name), KEY_FRAME, [frames])


def _added_up(shares: list[pa.Table]) -> pa.Table:
    ticks = shares[0]
    for place, field in enumerate(ticks.schema if shares[1:] else ()):
        if field.name in (*_ADDED, "rounds") and not ticks[place].null_count:
            column = np.stack([share[place].to_numpy() for share in shares])
            whole = column.sum(axis=0) if field.name in _ADDED else column.max(axis=0)
            ticks = ticks.set_column(place, field, pa.array(whole, field.type))
    return ticks


def _without_ticks(staged: Staged, starts: np.ndarray) -> Staged:
    if not len(starts) or not (changes := staged.rows.get("assignment_changes")):
        return staged
    kept = changes.filter(~np.isin(changes["tick"].to_numpy(), starts))
    count = staged.assignment_changes - len(changes) + len(kept)
    return replace(staged, rows=staged.rows | {"assignment_changes": kept}, assignment_changes=count)


def _together(parts: list[Staged]) -> Staged:
    tables = dict.fromkeys(table for part in parts for table in part.rows)
    sums = {name: sum(getattr(part.savings, name) for part in parts) for name in _SAVED}
    return Staged(
        rows={table: pa.concat_tables(part.rows[table] for part in parts if table in part.rows) for table in tables},
        folders=tuple(folder for part in parts for folder in part.folders),
        assignment_changes=sum(part.assignment_changes for part in parts),
        sample_changes=sum(part.sample_changes for part in parts),
        max_error=max(part.max_error for part in parts),
        election_seconds=sum(part.election_seconds for part in parts),
        savings=parts[0].savings.model_copy(update=sums),
    )
