"""The program's entry. It loads nothing slow until a stop can be heeded without a traceback."""

import os
import signal
import sys

# A stop is how these end normally.
_SERVICES = ("run", "serve", "bridge")


def main() -> None:
    is_service = bool(set(sys.argv[1:2]) & set(_SERVICES))

    def leave(number: int, _: object) -> None:
        os._exit(0 if is_service else 128 + number)

    # One that is ignored, as a shell's `&` leaves SIGINT, stays so.
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    for number, handler in before.items():
        signal.signal(number, handler if handler == signal.SIG_IGN else leave)
    from . import app

    def restore() -> None:
        for number, handler in before.items():
            signal.signal(number, handler)

    # `run` has handlers of its own while it has anything to put away.
    app.main(lambda: None if sys.argv[1:2] == ["run"] else restore())
