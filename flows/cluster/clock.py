"""Notices a wall clock that is set back. bytewax times its epochs by it, so commits wait until it catches up."""

import time

_SECONDS_THAT_MATTER = 5


class ClockWatch:
    def __init__(self) -> None:
        self._latest = time.time()

    def trouble(self) -> str | None:
        self._latest = max(self._latest, now := time.time())
        if self._latest - now <= _SECONDS_THAT_MATTER:
            return None
        until = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(self._latest))
        return f"the clock was set back, so nothing is committed until it is {until} again or the service is restarted"
