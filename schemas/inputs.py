"""Settings that say where the fleet's files are, and how to understand readings."""

import math
import re
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, field_validator, model_validator

from .conventions import EPOCH_UNITS
from .formulas.syntax import VALUE, parse_formula
from .group import SettingsGroup, Shown, as_list

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
# An equals sign that is no part of a JMESPath comparison.
_EQUALS = re.compile(r"(?<![=!<>])=(?!=)")

_Field = Annotated[str | None, Shown("FIELD"), Field(min_length=1)]
_Texts = Annotated[tuple[str, ...], BeforeValidator(lambda given: [str(item).strip() for item in as_list(given)])]
_Names = Annotated[
    tuple[str, ...],
    BeforeValidator(lambda given: [name.strip() for item in as_list(given) for name in str(item).split(",")]),
]


def split_condition(condition: str) -> tuple[str, str]:
    """The two sides of FIELD=VALUE."""
    field, *value = _EQUALS.split(condition, maxsplit=1)
    if not value or not field.strip():
        raise ValueError("a condition is FIELD=VALUE, such as parameter=pm25")
    return field.strip(), value[0].strip()


def split_range(valid: str | None) -> tuple[float, float]:
    """The inclusive ends of MIN:MAX, either of which may be left out."""
    try:
        low, high = (":" if valid is None else valid).split(":")
        ends = float(low.strip() or -math.inf), float(high.strip() or math.inf)
    except ValueError:
        raise ValueError("a range is MIN:MAX, such as 0:1000, 0: or :1000") from None
    if not ends[0] <= ends[1]:
        raise ValueError("a range's MIN cannot be above its MAX")
    return ends


class TextSettings(SettingsGroup):
    """What a file cannot always say about itself. These hold for readings, devices and links alike."""

    model_config = ConfigDict(title="Files")

    encoding: Annotated[str | None, Shown("NAME")] = Field(
        default=None, description="Code page of files that are not Unicode, such as cp1251 or gbk."
    )
    decimal: Literal["point", "comma"] | None = Field(
        default=None, description="The decimal mark, which settles what 1,234 and 1.234 mean."
    )

    @field_validator("encoding")
    @classmethod
    def _encoding_is_known(cls, encoding: str | None) -> str | None:
        try:
            "a".encode(encoding or "utf-8")
        except (LookupError, ValueError):
            raise ValueError("an encoding is a name such as cp1252, cp1251, gbk or utf-16") from None
        return encoding


class InputSettings(TextSettings):
    model_config = ConfigDict(title="Readings")

    format: Literal["auto", "csv", "wide", "json", "senml", "keyed", "influx"] = Field(
        default="auto",
        description="How readings are laid out. wide has a column for each device, and keyed a JSON key for each.",
    )
    id_field: _Field = Field(
        default=None, description="Column, or JMESPath expression, of the device's id. A+B joins several."
    )
    time_field: _Field = Field(
        default=None, description="Column, or JMESPath expression, of the reading's time. A+B joins several."
    )
    value_field: _Field = Field(default=None, description="Column, or JMESPath expression, of the reading's value.")
    columns: Annotated[_Names, Shown("A,B,...")] = Field(
        default=(), max_length=10_000, description="The names of the columns, for rows that have no header."
    )
    hour_columns: Annotated[str | None, Shown("GLOB")] = Field(
        default=None, min_length=1, description="A row is a day, and columns such as 'H*' hold the value of each hour."
    )
    readings_field: _Field = Field(
        default=None, description="JMESPath expression of an array of readings inside each JSON object."
    )
    id_from_key: bool = Field(default=False, description="Take the device's id from the Kafka record's key.")
    id_from_filename: bool = Field(default=False, description="Take the device's id from the name of its file.")
    id_pattern: Annotated[str | None, Shown("REGEX")] = Field(
        default=None, description="The id is the part that the group matches, such as 'site=(.*)'."
    )
    value_part: int | None = Field(
        default=None, ge=1, le=100, description="The value is this part of a cell such as +0155,1, counted from 1."
    )
    scale: float = Field(default=1, description="Multiply each value by this, such as 0.1 for tenths.")
    formula: Annotated[str | None, Shown("EXPRESSION")] = Field(
        default=None,
        description="Compute the value from the reading's fields and the device table's columns, as 'gain * value'.",
    )
    below_limit: Literal["zero", "half", "limit"] | None = Field(
        default=None, description="What a value such as <0.5 counts as. Default: reject."
    )
    unit: str | None = Field(
        default=None,
        description="The readings' unit, such as µg/m³, for topics and maps. Cells in another are converted.",
    )
    time_from_record: bool = Field(default=False, description="Take the time from the Kafka record's timestamp.")
    where: Annotated[_Texts, Shown("FIELD=VALUE")] = Field(
        default=(), description="Keep only such readings. Repeat it for more fields, or more values of one."
    )
    missing: Annotated[_Texts, Shown("VALUE")] = Field(
        default=(), description="A value that stands for no reading, such as -999. May be repeated."
    )
    valid: Annotated[str | None, Shown("MIN:MAX")] = Field(
        default=None, description="Reject values outside this range. Either end may be left out."
    )
    time_format: Annotated[str | None, Shown("FORMAT")] = Field(
        default=None,
        description="A strptime format such as '%d/%m/%Y %H:%M', or unix, unix_ms, unix_us, unix_ns or excel.",
    )
    timezone: Annotated[str | None, Shown("ZONE")] = Field(
        default=None, description="Zone of times with no offset, such as Europe/Rome or +01:00. Default: UTC."
    )
    zone_field: _Field = Field(
        default=None, description="Column, or JMESPath expression, of each time's zone or offset."
    )
    repeated_hour: Literal["first", "second", "order"] | None = Field(
        default=None,
        description="Which pass is meant in the hour that daylight saving repeats. order goes by the order of each "
        "device's rows. Default: reject.",
    )
    time_marks: Literal["start", "end"] = Field(
        default="start", description="Whether a time starts or ends its period. With end, 24:00 is in the day before."
    )
    positions: Literal["fixed", "first", "latest"] = Field(
        default="fixed",
        description="Where devices are: fixed in the device table, or where their first or latest reading says.",
    )
    separator: Annotated[str | None, Shown("CHARACTER")] = Field(
        default=None, description="What separates a table's columns. Default: found from the file."
    )
    sheet: Annotated[str | None, Shown("NAME")] = Field(
        default=None, description="The sheet of a workbook that holds the readings."
    )
    members: Annotated[str | None, Shown("GLOB")] = Field(
        default=None, description="The files of a zip or tar archive that hold the readings, such as 'produkt_*'."
    )

    @field_validator("id_pattern")
    @classmethod
    def _pattern_has_one_group(cls, pattern: str | None) -> str | None:
        try:
            if pattern is None or re.compile(pattern).groups == 1:
                return pattern
        except (re.error, OverflowError, RecursionError):
            pass
        raise ValueError("a pattern is a regular expression with one group in brackets, such as 'site=(.*)'")

    @field_validator("columns")
    @classmethod
    def _columns_differ(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        given = list(filter(None, names))
        if names and (not given or len(set(given)) < len(given) or not "".join(given).isprintable()):
            raise ValueError("the columns are different names with commas between, such as id,time,,value")
        return names

    @field_validator("scale")
    @classmethod
    def _scale_keeps_the_values(cls, scale: float) -> float:
        if not 1e-30 <= abs(scale) <= 1e30:
            raise ValueError("a scale is a factor such as 0.1, whose size lies between 1e-30 and 1e30")
        return scale

    @field_validator("formula")
    @classmethod
    def _formula_can_be_parsed(cls, formula: str | None) -> str | None:
        if formula is not None:
            parse_formula(formula)
        return formula

    @field_validator("where")
    @classmethod
    def _conditions_have_two_sides(cls, conditions: tuple[str, ...]) -> tuple[str, ...]:
        return tuple("=".join(split_condition(condition)) for condition in conditions)

    @field_validator("valid", mode="before")
    @classmethod
    def _range_has_two_ends(cls, given: Any) -> str | None:
        if given is None:
            return None
        valid = ":".join(map(str, as_list(given)))
        split_range(valid)
        return valid

    @field_validator("time_format")
    @classmethod
    def _format_names_a_day(cls, form: str | None) -> str | None:
        if form is None or form in EPOCH_UNITS:
            return form
        if form == "%s":
            return "unix"
        form = form.replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S").replace("%:z", "%z")
        example = datetime(2024, 11, 23, tzinfo=UTC)
        try:
            complete = datetime.strptime(example.strftime(form), form).date() == example.date()
        except (ValueError, re.error):
            complete = False
        if not complete:
            raise ValueError(
                f"a time format gives at least year, month and day, as %d/%m/%Y does, or is {', '.join(EPOCH_UNITS)}"
            )
        return form

    @field_validator("timezone")
    @classmethod
    def _zone_is_known(cls, name: str | None) -> str | None:
        if name is not None:
            from .spelled_times import zone_named

            zone_named(name)
        return name

    @field_validator("separator")
    @classmethod
    def _separator_is_one_character(cls, given: str | None) -> str | None:
        separator = given and _SEPARATOR_NAMES.get(given.lower(), given)
        if separator is not None and not re.fullmatch(r"[\t !#-/:-@\[-`{-~]", separator):
            raise ValueError("a separator is one punctuation mark, tab or space")
        return separator

    @model_validator(mode="after")
    def _each_part_has_one_source(self) -> Self:
        sources = {
            "--id-from-key": self.id_from_key,
            "--id-from-filename": self.id_from_filename,
            "--id-field": self.id_field,
            f"--format {self.format}": self.format in ("wide", "keyed"),
        }
        if len(given := [flag for flag, is_given in sources.items() if is_given]) > 1:
            raise ValueError(f"{given[0]} and {given[1]} exclude each other, since each says where the ids are")
        if self.time_from_record and self.time_field:
            raise ValueError("--time-from-record and --time-field exclude each other")
        if self.hour_columns:
            others = {
                "--value-field": self.value_field,
                "--time-from-record": self.time_from_record,
                f"--format {self.format}": self.format in ("wide", "senml", "keyed"),
                f"--time-format {self.time_format}": self.time_format in EPOCH_UNITS,
                "a --formula that does not use `value`": not self.reads_a_value,
            }
            for other in (other for other, is_given in others.items() if is_given):
                raise ValueError(f"--hour-columns and {other} exclude each other")
        if not self.reads_a_value and (self.scale != 1 or self.value_part):
            flag = "--value-part" if self.value_part else "--scale"
            raise ValueError(f"{flag} applies to the name `value`, which --formula does not use")
        return self

    @property
    def formula_names(self) -> list[str]:
        return parse_formula(self.formula).names if self.formula else []

    @property
    def reads_a_value(self) -> bool:
        """A formula that names its fields needs no field of values."""
        return not self.formula or VALUE in self.formula_names


class FleetSettings(TextSettings):
    model_config = ConfigDict(title="Fleet")

    devices: Path | None = Field(default=None, description="Device table: device_id with lat,lon or x,y.")
    links: Path | None = Field(default=None, description="Link table with columns a,b. Default: nearest neighbours.")
    duplicates: Literal["first", "last"] | None = Field(
        default=None, description="Which row stands where a device's rows disagree. Default: stop and name them."
    )
    devices_field: _Field = Field(
        default=None, description="JMESPath expression of the devices inside a JSON device table."
    )
    device_id_field: _Field = Field(default=None, description="The device table's column of ids. A+B joins several.")
    lat_field: _Field = Field(default=None, description="Latitude in the device table or, with none, in the readings.")
    lon_field: _Field = Field(default=None, description="Longitude in the device table or, with none, in the readings.")
