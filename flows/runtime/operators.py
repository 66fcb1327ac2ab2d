"""Adapts plain classes to bytewax's steps and sources.

No step uses a timer: after a resume, bytewax fires an overdue one inside an epoch that is already committed.
"""

from collections.abc import Callable, Iterable, Mapping
from datetime import UTC, datetime, timedelta
from typing import Any, Protocol, TypeVar

import bytewax.operators as op
from bytewax.dataflow import Dataflow, Stream, operator
from bytewax.inputs import FixedPartitionedSource, StatefulSourcePartition, StatelessSourcePartition
from bytewax.outputs import FixedPartitionedSink, StatefulSinkPartition

from ...connectors.store.folder import FORMAT_VERSION
from ..names import FLEET
from .failures import guarded

# Each step declares its own as a TypedDict. No classes of ours, so that moving a class never strands a snapshot.
State = Mapping[str, Any]
Item = TypeVar("Item")
Given = TypeVar("Given", covariant=True)


class Logic(Protocol[Item, Given]):
    def handle(self, items: list[Item], /) -> Iterable[Given]: ...

    def state(self) -> State: ...


class Part(Protocol[Item]):
    def take(self) -> list[Item]:
        """Whatever is ready. Must not block."""
        ...

    def state(self) -> State: ...


class Writer(Protocol):
    def handle(self, items: list[Any], /) -> None: ...

    def state(self) -> State: ...

    def publish(self) -> None:
        """The last state that it gave is durable."""


def versioned(state: State) -> State:
    return {**state, "format_version": FORMAT_VERSION}


def only(name: str, stream: Stream[Any], *kinds: type[Item]) -> Stream[Item]:
    return op.flat_map_batch(name, stream, lambda items: [item for item in items if isinstance(item, kinds)])


def merged(name: str, *streams: Stream[Any]) -> Stream[Any]:
    return op.merge(name, *streams)


def fleet_step(name: str, stream: Stream[Any], build: Callable[[Any], Logic[Any, Given]]) -> Stream[Given]:
    """A stateful step that sees every item, on one worker. `build` takes the stored state, or None."""
    keyed = op.key_on(f"{name}_key", stream, lambda _: FLEET)
    return op.key_rm(f"{name}_out", op.stateful_batch(name, keyed, guarded(lambda state: _Step(build(state)))))


def shard_step(
    name: str, stream: Stream[Any], keys: list[str], build: Callable[[int, Any], Logic[Any, Given]]
) -> Stream[Given]:
    """A stateful step that is there once for each shard, and gets the items that name it."""
    keyed = op.key_on(f"{name}_key", stream, lambda item: keys[int(item.shard)])
    return op.key_rm(f"{name}_out", op.stateful_batch(name, keyed, lambda state: _Step(_OfShard(build, state))))


class _OfShard:
    """bytewax does not tell a step its key, so this one learns its shard from its first item."""

    def __init__(self, build: Callable[[int, Any], Logic[Any, Any]], state: State | None) -> None:
        self._build, self._stored = build, state
        self._logic: Logic[Any, Any] | None = None

    def handle(self, items: list[Any]) -> Iterable[Any]:
        if self._logic is None:
            self._logic, self._stored = self._build(items[0].shard, self._stored), None
        return self._logic.handle(items)

    def state(self) -> State:
        return self._logic.state() if self._logic else self._stored or {}


class Chain:
    """A shard's steps as one of bytewax's. It would take all of a worker's shards through one step before the next,
    and so hold the rows of all at once.
    """

    def __init__(self, plan: object, steps: Mapping[str, Callable[..., Any]], shard: int, state: State | None) -> None:
        self._steps = {name: build(plan, shard, state and state.get(name)) for name, build in steps.items()}

    def handle(self, items: Iterable[Any]) -> Iterable[Any]:
        for step in self._steps.values():
            items = step.handle(items)
        return items

    def state(self) -> State:
        return {name: step.state() for name, step in self._steps.items()}


def within(scope: str, flow: Dataflow, up: Stream[Item], wire: Callable[[Dataflow, Stream[Item]], None]) -> None:
    """The steps that `wire` adds get the scope's name, if it has one, before theirs."""
    if scope:
        _scoped(scope, flow, up, wire)
    else:
        wire(flow, up)


@operator
def _scoped(step_id: str, flow: Dataflow, up: Stream[Item], wire: Callable[[Dataflow, Stream[Item]], None]) -> None:
    wire(flow, up)


def source(
    name: str, flow: Dataflow, stopping: Callable[[], bool], parts: list[str], build: Callable[[str, Any], Part[Item]]
) -> Stream[Item]:
    """A source with these parts on this process. It ends when the flow is told to stop, and only then."""
    return op.input(name, flow, _Source(stopping, parts, build))


def sink(name: str, stream: Stream[Any], parts: list[str], build: Callable[[Any], Writer]) -> "Sink":
    """A sink that sees every item, on the process that lists its one part."""
    op.output(name, op.key_on(f"{name}_key", stream, lambda _: FLEET), made := Sink(parts, build))
    return made


class Sink(FixedPartitionedSink[Any, State], StatefulSinkPartition[Any, State]):
    """bytewax has no commit callback, but it takes a sink's next snapshot only after the previous epoch is durable."""

    def __init__(self, parts: list[str], build: Callable[[Any], Writer]) -> None:
        self._parts, self._build = parts, build
        self._writer: Writer | None = None

    def list_parts(self) -> list[str]:
        return self._parts

    @guarded
    def build_part(self, step_id: str, for_part: str, resume_state: State | None) -> "Sink":
        self._writer = self._build(resume_state)
        return self

    @guarded
    def write_batch(self, values: list[Any]) -> None:
        assert self._writer
        self._writer.handle(values)

    @guarded
    def snapshot(self) -> State:
        assert self._writer
        self._writer.publish()
        return versioned(self._writer.state())

    def publish_last(self) -> None:
        """Call only after the flow has returned normally, which proves that its last epoch is durable."""
        if self._writer:
            self._writer.publish()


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
    def __init__(self, stopping: Callable[[], bool], parts: list[str], build: Callable[[str, Any], Part[Any]]) -> None:
        self._stopping, self._parts, self._build = stopping, parts, build

    def list_parts(self) -> list[str]:
        return self._parts

    @guarded
    def build_part(self, step_id: str, for_part: str, resume_state: State | None) -> "SourcePart":
        return SourcePart(self._stopping, self._build(for_part, resume_state))


class SourcePart(StatefulSourcePartition[Any, State], StatelessSourcePartition[Any]):
    # A part that has been silent for a while is asked less often, so that an idle service costs little.
    _EAGER_FOR = timedelta(milliseconds=250)
    # Asking again at once would keep a core busy while the part waits for another thread or process.
    _NAP = timedelta(milliseconds=1)
    _DOZE = timedelta(milliseconds=20)

    def __init__(self, stopping: Callable[[], bool], part: Part[Any]) -> None:
        self._stopping, self._part = stopping, part
        self._busy_at, self._had_items = datetime.now(UTC), True

    @guarded
    def next_batch(self) -> list[Any]:
        if self._stopping():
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
