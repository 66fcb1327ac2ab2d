"""A cursor that knows which topic it is on, since one that was deleted comes back under the same name."""

from ..kafka.consumer import Consumer
from ..kafka.cursor import Cursor


class OutputCursor(Cursor):
    def __init__(self, consumer: Consumer, topic: str) -> None:
        super().__init__(consumer, topic)
        self._topic_id = consumer.describe().id
        self._ends: dict[int, int] = {}

    def is_outdated(self) -> bool:
        return self._consumer.describe().id != self._topic_id

    def has(self, offsets: dict[int, int], topic_id: str | None) -> bool:
        """Whether a marker's offsets are places in this topic, and not in an earlier one."""
        if topic_id and self._topic_id and topic_id != self._topic_id:
            return False
        if not self._reaches(offsets):
            self._ends = self.ends()
        return self._reaches(offsets)

    def _reaches(self, offsets: dict[int, int]) -> bool:
        return all(offset <= self._ends.get(partition, 0) for partition, offset in offsets.items())
