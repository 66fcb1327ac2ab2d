"""The step that turns messages into columns and rejects, once for all the signals that read them together."""

import threading
from collections.abc import Sequence

from ...connectors.kafka.decoder import MessageDecoder
from ...connectors.kafka.reader import Fetched, Survey
from ...schemas.settings import Settings
from ..items import Arrival

# The numbers of the signals that share a reader.
Cohort = tuple[int, ...]


class Decoding(threading.local):
    """Each worker has decoders of its own."""

    def __init__(self, signals: Sequence[Settings]) -> None:
        self._signals = signals
        # The first is made at once, since it refuses settings that do not suit messages.
        self._decoders = {tuple(range(len(signals))): MessageDecoder(*signals)}

    def handle(self, items: list[tuple[Cohort, Fetched | Survey]]) -> list[tuple[int, Arrival | Survey]]:
        """Gives each item with the number of the signal that it is for."""
        return [pair for cohort, item in items for pair in zip(cohort, self._for_each(cohort, item), strict=True)]

    def _for_each(self, cohort: Cohort, item: Fetched | Survey) -> Sequence[Arrival | Survey]:
        if isinstance(item, Survey):
            return [item] * len(cohort)
        if item.decoded is None and cohort not in self._decoders:
            self._decoders[cohort] = MessageDecoder(*(self._signals[number] for number in cohort))
        each = self._decoders[cohort].decode_all(item.records) if item.decoded is None else [item.decoded]
        return [Arrival(item.records.partition, item.next_offset, item.at, decoded) for decoded in each]
