"""Finds partitions that cannot take writes. Their silence says nothing of their devices, whose producers wait."""

import logging

from ...schemas.times import SECOND
from .consumer import Consumer, Replicas

_ASK_EVERY = 10 * SECOND

_log = logging.getLogger(__name__)


class Replication:
    def __init__(self, topic: str) -> None:
        self._topic = topic
        self._minimum: str | None = None
        self._asked_at = 0
        self._blocked: set[int] = set()

    def blocked(self, consumer: Consumer, partitions: dict[int, Replicas], at: int) -> set[int]:
        short = {number: here for number, here in partitions.items() if here.in_sync < here.total}
        if short and at - self._asked_at >= _ASK_EVERY:
            self._minimum, self._asked_at = consumer.setting("min.insync.replicas"), at
        # Where the cluster will not say, the usual choice is assumed: at least half of the replicas.
        blocked = {
            number for number, here in short.items() if here.in_sync < int(self._minimum or (here.total + 1) // 2)
        }
        for number in sorted(blocked - self._blocked):
            _log.warning(
                "Partition %d of %s has %d of its %d replicas in sync, too few to take writes (min.insync.replicas). "
                "Ticks stay open until it recovers.",
                *(number, self._topic, short[number].in_sync, short[number].total),
            )
        for number in sorted(self._blocked - blocked):
            _log.info("Partition %d of %s takes writes again.", number, self._topic)
        self._blocked = blocked
        return blocked
