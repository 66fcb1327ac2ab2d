"""What a reading is. The column code in sampler/readings takes a shortcut only where it must agree with this."""

import math
import re
import unicodedata
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, ValidationInfo, WithJsonSchema

from .conventions import Conventions, Refusal, quoted
from .limits import ID_CHARACTERS
from .spelled_numbers import below_limit, compass_degrees, parse_number, part_of
from .spelled_times import parse_time

_STANDARD = Conventions()


class Spelled(float):
    """A JSON number that remembers its digits, of which a time in nanoseconds has more than a float holds."""

    text: str

    def __new__(cls, text: str) -> Self:
        number = super().__new__(cls, text)
        number.text = text
        return number


def as_text(given: Any) -> str:
    """A JSON value as a table would hold it."""
    if isinstance(given, str):
        return given
    if isinstance(given, Spelled):
        return given.text
    if given is None or isinstance(given, bool):
        return "null" if given is None else str(given).lower()
    return "[...]" if isinstance(given, list) else "{...}" if isinstance(given, dict) else str(given)


def id_as_text(given: Any) -> str:
    """JSON has one kind of number, so 7 and 7.0 are both the id 7."""
    if isinstance(given, bool | list | dict) or (isinstance(given, float) and not math.isfinite(given)):
        raise Refusal("malformed", f"the id is {as_text(given)}, but an id is text or a number")
    if isinstance(given, float) and given.is_integer() and abs(given) < 2**53:
        return str(int(given))
    return "" if given is None else as_text(given)


def clean_text(text: str) -> str:
    """Without padding, and with each accent stored one way."""
    return unicodedata.normalize("NFC", text.strip().strip("\0\ufeff\u200b").strip())


def _device_id(given: Any, info: ValidationInfo) -> str:
    try:
        text = clean_text(given.decode() if isinstance(given, bytes) else id_as_text(given))
        text.encode()
    except UnicodeError:
        raise Refusal("malformed", "the id is not UTF-8 text") from None
    if not text:
        raise Refusal("malformed", "there is no id")
    if len(text) > ID_CHARACTERS:
        raise Refusal("too_large", f"the id is longer than the limit of {ID_CHARACTERS} characters")
    if pattern := (info.context or _STANDARD).id_pattern:
        found = pattern.search(text)
        if not found or not (part := clean_text(found[1] or "")):
            raise Refusal("malformed", f"--id-pattern finds no id in {quoted(text)}")
        text = part
    if "\ufffd" in text:
        raise Refusal("malformed", f"the id {quoted(text)} is in an unknown code page; give --encoding", True)
    return text


def _time(given: Any, info: ValidationInfo) -> int:
    return parse_time(as_text(given), info.context or _STANDARD)


def _value(given: Any, info: ValidationInfo) -> float:
    conventions: Conventions = info.context or _STANDARD
    text = as_text(given).strip()
    if conventions.value_part and text not in conventions.sentinels:
        text = part_of(text, conventions)
    if text.lower() in ("", "null"):
        raise Refusal("missing", "there is no value")
    value = None if text in conventions.sentinels else parse_number(text, conventions)
    if text in conventions.sentinels or value in conventions.sentinels:
        raise Refusal("missing", f"the value {quoted(text)} is declared to mean missing")
    value = below_limit(text, conventions) if value is None else value
    if value is not None:
        value = value * conventions.scale[0] / conventions.scale[1]
    elif (value := compass_degrees(text)) is None or not conventions.compass:
        hint = "" if value is None else "; --period 360 reads compass points"
        if word := re.fullmatch(r"[-+]?[\d.,]{1,30} ([^\W\d]\S{0,19})", text):
            hint = f"; if {quoted(word[1])} is its unit, give that as --unit"
        raise Refusal("bad_value", f"the value {quoted(text)} is not a number{hint}")
    if math.isnan(value):
        raise Refusal("missing", "the value is NaN")
    if math.isinf(value):
        raise Refusal("bad_value", f"the value {quoted(text)} is infinite")
    if not conventions.low <= value <= conventions.high:
        raise out_of_range(value, conventions.low, conventions.high)
    # Minus zero equals zero, so which of the two stood in a tick would depend on the order of arrival.
    return value + 0.0


def out_of_range(value: float, low: float, high: float) -> Refusal:
    if math.isinf(value):
        return Refusal("bad_value", "the value is infinite")
    side, limit = ("below", low) if value < low else ("above", high)
    return Refusal("out_of_range", f"the value {value:.15g} is {side} {limit:.15g}, where --valid ends")


def _sent_as(*types: str) -> WithJsonSchema:
    return WithJsonSchema({"type": list(types)})


# Validate with `context=Conventions(...)` for other than the standard ones. Each field's error carries a `Refusal`,
# and `time` comes out as microseconds since the epoch.
class Reading(BaseModel):
    """Such as {"device_id": "V12", "time": "2017-03-01T05:00:00Z", "value": 31.5}. A message holds one, or an array."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    device_id: Annotated[str, PlainValidator(_device_id), _sent_as("string", "integer")] = Field(
        description=f'The id in the device table, of at most {ID_CHARACTERS} characters. 7 is the same id as "7".'
    )
    time: Annotated[int, PlainValidator(_time), _sent_as("string", "number")] = Field(
        description="ISO 8601, or seconds, milliseconds, microseconds or nanoseconds since 1970."
    )
    value: Annotated[float, PlainValidator(_value), _sent_as("number", "string")] = Field(
        description="A finite number, which may be written as text."
    )
