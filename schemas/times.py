"""Durations as people write them, and times as the code holds them: whole microseconds since the Unix epoch."""

import re
from datetime import UTC, datetime, timedelta
from typing import Annotated, Literal

from pydantic import BeforeValidator, PlainSerializer

from .errors import InputError

SECOND = 1_000_000
DAY = 86_400 * SECOND

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_UNITS = {"w": 7 * DAY, "d": DAY, "h": 3600 * SECOND, "m": 60 * SECOND, "s": SECOND, "ms": 1000}
_SPELLINGS = {"week": "w", "day": "d", "hour": "h", "hr": "h", "minute": "m", "min": "m", "second": "s", "sec": "s"}
_PART = re.compile(r"(\d+(?:\.\d+)?)\s*([a-z]+)\s*")
_LONGEST = 36_500 * DAY


def micros(span: timedelta | datetime) -> int:
    """A duration's length, or a time's distance from the epoch."""
    if isinstance(span, datetime):
        span = (span if span.tzinfo else span.replace(tzinfo=UTC)) - _EPOCH
    return span // timedelta(microseconds=1)


EARLIEST, LATEST = micros(datetime.min), micros(datetime.max)


def to_datetime(time: int) -> datetime:
    return _EPOCH + timedelta(microseconds=int(time))


def iso(time: int) -> str:
    """Such as 2017-03-01T05:00:00Z, with a fraction only where there is one."""
    return to_datetime(time).isoformat().replace("+00:00", "Z")


def from_iso(text: str) -> int:
    """A time with no zone is UTC. Raises ValueError, also for one that UTC would put outside the years 1 to 9999."""
    time = micros(datetime.fromisoformat(text.strip()))
    if not EARLIEST <= time <= LATEST:
        raise ValueError(f"{text} is out of range")
    return time


def time_given(name: str, given: str | datetime | None) -> int | None:
    """For a flag or an argument of this name."""
    try:
        return None if given is None else from_iso(given) if isinstance(given, str) else micros(given)
    except (ValueError, TypeError):
        raise InputError(f"{name} is {given!r}, but it must be a time such as 2026-03-01T05:00:00Z.") from None


def parse_duration(given: object) -> timedelta:
    if isinstance(given, timedelta):
        if given < timedelta(0):
            raise ValueError("a duration cannot be negative")
        return given
    text = str(given).strip().lower()
    if text == "0":
        return timedelta(0)
    parts = _PART.findall(text)
    units = [_UNITS.get(_SPELLINGS.get(unit.removesuffix("s")) or unit) for _, unit in parts]
    if not parts or None in units or _PART.sub("", text):
        raise ValueError("a duration is a number with a unit, such as 30s, 5m, 1h or 1d")
    length = sum(float(number) * unit for (number, _), unit in zip(parts, units, strict=True) if unit)
    if length > _LONGEST:
        raise ValueError("a duration is at most 100 years")
    return timedelta(microseconds=round(length))


def parse_keep(given: object) -> timedelta:
    """How long history is kept. A slip here deletes it, and 6m may well mean six months."""
    if (span := parse_duration(given)) < timedelta(days=1):
        raise ValueError("history is kept for at least 1d; m is minutes, and six months are 180d")
    return span


def parse_forgetting(given: object) -> timedelta | Literal["never"]:
    if given == "never":
        return "never"
    if not (span := parse_duration(given)):
        raise ValueError("it must be longer than 0s, or never")
    return span


def format_duration(span: timedelta) -> str:
    length = micros(span)
    if length == 0:
        return "0s"
    for name in ("d", "h", "m", "s", "ms"):
        if length % _UNITS[name] == 0:
            return f"{length // _UNITS[name]}{name}"
    return f"{length / 1000:.3f}ms"


Duration = Annotated[timedelta, BeforeValidator(parse_duration), PlainSerializer(format_duration, when_used="json")]
Forgetting = Annotated[
    timedelta | Literal["never"],
    BeforeValidator(parse_forgetting),
    PlainSerializer(lambda span: span if span == "never" else format_duration(span), when_used="json"),
]
