"""The step that makes a shard's group whole. A device's readings stay with its first tile if an edit moves it."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, TypedDict

import numpy as np

from ...sampler.time.ticks import Tick
from ..items import Closed, Piece, Written
from ..plan import Plan


class GatherState(TypedDict):
    # The revision and the ticks of each group that waits. Only the barrier of --key-by-device leaves any.
    groups: list[tuple[int, list[dict[str, Any]]]]


def stored_groups(state: GatherState | None) -> list[Closed]:
    return (
        [Closed(0, revision, [Tick(**tick) for tick in ticks]) for revision, ticks in state["groups"]] if state else []
    )


class Gathering:
    def __init__(self, plan: Plan, shard: int, state: GatherState | None) -> None:
        self._shard, self._stored = plan.shards[shard], stored_groups(state)
        # By the start of their first tick. A group's pieces all come within one epoch, so none is ever in a snapshot.
        self._pieces: dict[int, list[Piece]] = defaultdict(list)

    def state(self) -> GatherState:
        assert not self._pieces
        return {"groups": []}

    def handle(self, items: list[Piece | Written]) -> Iterator[Closed]:
        while self._stored:
            yield self._stored.pop(0)
        for piece in (item for item in items if isinstance(item, Piece)):
            (pieces := self._pieces[piece.ticks[0].start]).append(piece)
            if len(pieces) == self._shard.senders(piece.revision):
                yield Closed(piece.shard, piece.revision, _joined(self._pieces.pop(piece.ticks[0].start)))


def _joined(pieces: list[Piece]) -> list[Tick]:
    rows = np.concatenate([piece.rows for piece in pieces])
    if len(pieces) == 1 and (rows[1:] > rows[:-1]).all():
        return pieces[0].ticks
    order = np.empty(len(rows), np.intp)
    order[rows] = np.arange(len(rows))
    return [
        replace(
            ticks[0],
            values=np.concatenate([tick.values for tick in ticks]).take(order),
            times=np.concatenate([tick.times for tick in ticks]).take(order),
            used=sum(tick.used for tick in ticks),
            superseded=sum(tick.superseded for tick in ticks),
        )
        for ticks in zip(*(piece.ticks for piece in pieces), strict=True)
    ]
