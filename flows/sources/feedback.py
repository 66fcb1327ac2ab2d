"""A source beside the commit. It keeps snapshots coming in a quiet stream, and tells the flow what was written."""

import time

from ..items import Heartbeat, Written
from ..status import SharedStatus

_SECONDS_BETWEEN_HEARTBEATS = 0.05


class Feedback:
    def __init__(self, status: SharedStatus) -> None:
        self._status = status
        self._beat_at = 0.0
        self._told: int | None = None

    def take(self) -> list[Heartbeat | Written]:
        told, self._told = self._told, self._status.now.groups_written
        if self._told == told and time.monotonic() - self._beat_at < _SECONDS_BETWEEN_HEARTBEATS:
            return []
        self._beat_at = time.monotonic()
        return [Heartbeat() if self._told is None or self._told == told else Written(self._told)]

    def state(self) -> dict[str, None]:
        self._beat_at = 0.0
        return {}
