"""Says what was assumed about the input: once, however many readers and passes meet the same thing."""

import logging
from collections.abc import Callable
from datetime import tzinfo

# Gets a warning, and what it is about.
Warn = Callable[[str, str], None]

_said: set[str] = set()
# Those that the input has stated for its times.
stated_zones: set[tzinfo] = set()


def say_once(message: str, *, about: str | None = None, level: int = logging.INFO) -> None:
    """Messages with the same `about` count as one."""
    if _said.isdisjoint(keys := (about or message, message)):
        _said.update(keys)
        logging.getLogger(__name__).log(level, "%s", message)


def warn_once(message: str, about: str) -> None:
    say_once(message, about=about, level=logging.WARNING)


def was_said(about: str) -> bool:
    return about in _said


def forget_notes() -> None:
    stated_zones.clear()
    _said.clear()
