"""Log lines on standard error, plain or as JSON."""

import json
import logging
import sys
from datetime import UTC, datetime

_CONTROL_CHARACTERS = {code: f"\\x{code:02x}" for code in (*range(10), *range(11, 32), *range(127, 160))}


def printable(text: str) -> str:
    """Users' text must not steer the terminal."""
    return text.translate(_CONTROL_CHARACTERS)


def one_line(text: str) -> str:
    return printable(text).replace("\n", r"\n")


class _Handler(logging.Handler):
    def __init__(self, style: str, timestamps: bool) -> None:
        super().__init__()
        self._style = style
        self._timestamps = timestamps

    def emit(self, record: logging.LogRecord) -> None:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        level, message = record.levelname.lower(), self.format(record)
        if self._style == "json":
            line = json.dumps({"time": time, "level": level, "message": message, **getattr(record, "fields", {})})
        else:
            line = printable(message if record.levelno <= logging.INFO else f"{level}: {message}")
            line = f"{time} {line}" if self._timestamps else line
        try:
            # sys.stderr is looked up each time, because a progress bar swaps it to keep lines above itself.
            sys.stderr.write(line + "\n")
            sys.stderr.flush()
        except OSError:
            self.handleError(record)


def start_logging(style: str, *, timestamps: bool = False) -> None:
    ours = logging.getLogger("spacefluid")
    ours.handlers = [_Handler(style, timestamps)]
    ours.setLevel(logging.INFO)
    ours.propagate = False
    # Libraries' own logs repeat each retry and may hold credentials; we report what matters ourselves.
    logging.getLogger().handlers = [logging.NullHandler()]
