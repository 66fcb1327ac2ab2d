"""The step that turns elected ticks into Kafka messages. They wait in the outbox until their commit is durable."""

from collections.abc import Iterator
from dataclasses import replace

from ...connectors.kafka.output_topics import OutputEncoder
from ...schemas.settings import Settings
from .items import Elected
from .operators import State


class Encode:
    def __init__(self, settings: Settings, state: State | None) -> None:
        self._feed = OutputEncoder(settings, state["feed"] if state else None)

    def handle(self, items: list[Elected]) -> Iterator[Elected]:
        for group in items:
            yield replace(group, outbox=self._feed.messages(group.rows["assignments"], group.rows["samples"]))

    def state(self) -> State:
        return {"feed": self._feed.state()}
