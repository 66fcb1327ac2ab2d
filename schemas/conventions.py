"""How a source writes its readings, and why one of them is turned away."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import tzinfo
from typing import TYPE_CHECKING

from .errors import InputError

if TYPE_CHECKING:
    from .tables import Reason

# Microseconds in a unit of each --time-format that counts from an epoch.
EPOCH_UNITS = {"unix": "1e6", "unix_ms": "1e3", "unix_us": "1", "unix_ns": "1e-3", "excel": "86400e6"}

_SHOWN_CHARACTERS = 60


class Refusal(ValueError):
    """One message, row or cell cannot be used. `ambiguous` says that a setting would settle it."""

    def __init__(self, reason: "Reason", detail: str, ambiguous: bool = False) -> None:
        super().__init__(reason, detail, ambiguous)
        self.reason: Reason = reason
        self.detail = detail
        self.ambiguous = ambiguous

    def __str__(self) -> str:
        return self.detail


def sentence(place: str, refusal: Refusal | str) -> InputError:
    return InputError(f"{place}: {refusal}" + ("" if str(refusal).endswith("?") else "."))


def quoted(text: str) -> str:
    """Users' text for a message: short, on one line, and with control characters spelled out."""
    return repr(text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "...")


@dataclass(frozen=True)
class Conventions:
    """What the settings say, together with what the head of a file shows beyond doubt."""

    time_format: str | None = None
    zone: tzinfo | None = None
    # Why a time with no offset cannot be placed, where the source states a zone that is not clear.
    unclear_zone: Refusal | None = None
    repeated_hour: str | None = None
    # Whether a stamp ends its period. Its time is then the period's last microsecond.
    marks_end: bool = False
    day_first: bool | None = None
    # The decimal mark that was declared, and those that were seen in use.
    decimal: str | None = None
    marks_seen: str = ""
    # JSON, Parquet and workbooks have numbers of their own, which reach us written with a point.
    has_numbers: bool = False
    id_pattern: re.Pattern[str] | None = None
    # Whether values are degrees of a circle, which may be written as NNW.
    compass: bool = False
    value_part: int | None = None
    below_limit: str | None = None
    # A word that is a unit after a number, though it may be no usual one.
    unit: str | None = None
    # A value is multiplied by the first and divided by the second, so that 12 tenths are 1.2 and no more.
    scale: tuple[float, float] = (1, 1)
    sentinels: frozenset[str | float] = frozenset()
    low: float = -math.inf
    high: float = math.inf
    on_assuming_utc: Callable[[], None] = lambda: None
    on_hour_24: Callable[[str], None] = lambda text: None
    on_stated_zone: Callable[[tzinfo], None] = lambda zone: None
