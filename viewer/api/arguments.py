"""The arguments that routes share. Times become microseconds since the epoch."""

import math
import re
from contextlib import suppress
from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema, model_validator

from ...schemas.times import from_iso, micros

PAGE_ROWS = 10_000
_TIMES = range(micros(datetime(1, 1, 3)), micros(datetime(9999, 12, 30)))
# In a query, a + that was not escaped arrives as a space.
_LOST_PLUS = re.compile(r"(?<=:\d\d) (?=\d\d(:?\d\d)?$)|(?<=\.\d{3}) |(?<=\.\d{6}) ")


def parse_time(given: object) -> int:
    text = str(given).strip()
    with suppress(ValueError):
        is_number = re.fullmatch(r"-?[0-9]+", text)
        time = int(text) * 1000 if is_number else from_iso(_LOST_PLUS.sub("+", text).upper())
        if time in _TIMES:
            return time
    raise ValueError("a time is ISO 8601, such as 2026-03-01T05:00:00Z, or milliseconds since 1970")


def parse_numbers(given: object, names: str) -> tuple[float, ...]:
    with suppress(ValueError):
        numbers = tuple(map(float, str(given).split(",")))
        if len(numbers) == len(names.split(",")) and all(abs(number) < 1e100 for number in numbers):
            return numbers
    raise ValueError(f"it must be the numbers {names}")


def text_schema(*examples: str) -> WithJsonSchema:
    """For an argument that is written as text, whatever it is parsed into."""
    return WithJsonSchema({"type": "string", "examples": list(examples)})


def numbers(names: str, example: str) -> Any:
    return Annotated[Any, BeforeValidator(lambda given: parse_numbers(given, names)), text_schema(example)]


Time = Annotated[int | None, BeforeValidator(parse_time), text_schema("2026-03-01T05:00:00Z", "1772341200000")]
Devices = Annotated[list[str], Field(description="A device's id. Repeat it for several. Default: all.")]
FormatWithPlaces = Annotated[Literal["json", "csv", "geojson"], Field(description="The format of the answer.")]


class Arguments(BaseModel):
    model_config = ConfigDict(extra="forbid")

    signal: str | None = Field(None, description="A name from /v1/signals. It is needed only if there are several.")
    format: Literal["json", "csv"] = Field("json", description="The format of the answer.")


class Paged(Arguments):
    limit: int = Field(PAGE_ROWS, ge=1, le=PAGE_ROWS, description="The most rows on a page.")
    after: str | None = Field(None, description="Where a page begins. Only `next` should set it.")


class AtTick(Paged):
    at: Time = Field(None, description="Selects the tick that covers this time. Default: the newest tick.")


class Spanned(Paged):
    start: Time = Field(None, alias="from", description="Begin with the tick that covers this time.")
    end: Time = Field(None, alias="to", description="End with the tick that covers this time.")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if (-math.inf if self.start is None else self.start) > (math.inf if self.end is None else self.end):
            raise ValueError("`from` is later than `to`")
        return self
