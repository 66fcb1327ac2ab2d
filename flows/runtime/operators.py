"""Adapts plain classes to bytewax's steps and sources.

No step uses a timer: after a resume, bytewax fires an overdue one inside an epoch that is already committed.
"""

from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any, Protocol, TypeVar

import bytewax.operators as op
from bytewax.dataflow import Dataflow, Stream, operator
from bytewax.inputs import FixedPartitionedSource, StatefulSourcePartition, StatelessSourcePartition

from ...connectors.store.folder import FORMAT_VERSION
from ..cluster.control import Control
from ..names import FLEET
from .failures import guarded

# No classes of ours, so that moving a class never strands a stored snapshot.
State = dict[str, Any]
Item = TypeVar("Item")
Step = TypeVar("Step")
Given = TypeVar("Given", covariant=True)
# An item together with the method that takes it, so that a step with several inputs need not tell them apart.
Call = Callable[[Step], None]


class Logic(Protocol[Item, Given]):
    def handle(self, items: list[Item], /) -> Iterable[Given]: ...

    def state(self) -> State: ...


class Part(Protocol[Item]):
    def take(self) -> list[Item]:
        """Whatever is ready. Must not block."""
        ...

    def state(self) -> State: ...


def versioned(state: State) -> State:
    return {"format_version": FORMAT_VERSION, **state}


def fleet_step(
    name: str, streams: list[Stream[Item]], build: Callable[[State | None], Logic[Item, Given]]
) -> Stream[Given]:
    """A stateful step that sees every item of these streams, on one worker."""
    merged = op.merge(f"{name}_merge", *streams) if len(streams) > 1 else streams[0]
    keyed = op.key_on(f"{name}_key", merged, lambda _: FLEET)
    return op.key_rm(f"{name}_out", op.stateful_batch(name, keyed, guarded(lambda state: _Step(build(state)))))


def numbered_step(
    name: str,
    stream: Stream[tuple[int, Item]],
    keys: Sequence[str],
    build: Callable[[int, State | None], Logic[Item, Given]],
) -> Stream[Given]:
    """A stateful step that is there once for each key. An item comes with the number of the one that it is for."""
    keyed = op.map(f"{name}_key", stream, lambda pair: (keys[pair[0]], pair))
    return op.key_rm(f"{name}_out", op.stateful_batch(name, keyed, lambda state: _Step(_Numbered(build, state))))


class _Numbered:
    """bytewax does not tell a step its key, so this one learns its number from its first item."""

    def __init__(self, build: Callable[[int, State | None], Logic[Any, Any]], state: State | None) -> None:
        self._build, self._stored = build, state
        self._logic: Logic[Any, Any] | None = None

    def handle(self, items: list[tuple[int, Any]]) -> Iterable[Any]:
        if self._logic is None:
            self._logic, self._stored = self._build(items[0][0], self._stored), None
        return self._logic.handle([item for _, item in items])

    def state(self) -> State:
        return self._logic.state() if self._logic else self._stored or {}


@operator
def scoped(step_id: str, flow: Dataflow, up: Stream[Item], wire: Callable[[Dataflow, Stream[Item]], None]) -> None:
    """The steps that `wire` adds get this name before theirs."""
    wire(flow, up)


def calls(name: str, stream: Stream[Item], method: Callable[[Step, Item], None]) -> Stream[Call[Step]]:
    return op.map(name, stream, lambda item: partial(_call, method, item))


def _call(method: Callable[[Step, Item], None], item: Item, step: Step) -> None:
    method(step, item)


def source(
    name: str, flow: Dataflow, control: Control, parts: list[str], build: Callable[[str, State | None], Part[Item]]
) -> Stream[Item]:
    """A source with these parts on this process. It ends when the flow is told to stop, and only then."""
    return op.input(name, flow, _Source(control, parts, build))


class _Step(op.StatefulBatchLogic[Any, Any, State]):
    def __init__(self, logic: Logic[Any, Any]) -> None:
        self._logic = logic

    @guarded
    def on_batch(self, values: list[Any]) -> tuple[Iterable[Any], bool]:
        return list(self._logic.handle(values)), self.RETAIN

    @guarded
    def snapshot(self) -> State:
        return versioned(self._logic.state())


class _Source(FixedPartitionedSource[Any, State]):
    def __init__(self, control: Control, parts: list[str], build: Callable[[str, State | None], Part[Any]]) -> None:
        self._control, self._parts, self._build = control, parts, build

    def list_parts(self) -> list[str]:
        return self._parts

    @guarded
    def build_part(self, step_id: str, for_part: str, resume_state: State | None) -> "SourcePart":
        return SourcePart(self._control, self._build(for_part, resume_state))


class SourcePart(StatefulSourcePartition[Any, State], StatelessSourcePartition[Any]):
    # A part that has been silent for a while is asked less often, so that an idle service costs little.
    _EAGER_FOR = timedelta(milliseconds=250)
    # Asking again at once would keep a core busy while the part waits for another thread or process.
    _NAP = timedelta(milliseconds=1)
    _DOZE = timedelta(milliseconds=20)

    def __init__(self, control: Control, part: Part[Any]) -> None:
        self._control, self._part = control, part
        self._busy_at, self._had_items = datetime.now(UTC), True

    @guarded
    def next_batch(self) -> list[Any]:
        if self._control.stopping:
            raise StopIteration
        if items := self._part.take():
            self._busy_at = datetime.now(UTC)
        self._had_items = bool(items)
        return items

    def next_awake(self) -> datetime | None:
        now = datetime.now(UTC)
        if self._had_items:
            return None
        return now + (self._NAP if now - self._busy_at < self._EAGER_FOR else self._DOZE)

    @guarded
    def snapshot(self) -> State:
        return versioned(self._part.state())
