"""Settings that decide what the regions are: links, ticks and the election."""

from contextlib import suppress
from datetime import timedelta, timezone
from decimal import Decimal
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, ConfigDict, Field, field_validator, model_validator

from .group import SettingsGroup, Shown, as_list
from .times import Duration

METRICS = ("band", "diff", "distance", "mix", "classes")
METRICS_WITH_LENGTH = ("distance", "mix", "classes")
STRENGTHS = ("agreement", "value", "mean", "variance")


def zone_name(given: str) -> str:
    """One spelling for each zone: UTC, an offset such as +05:30, or the IANA name."""
    from .spelled_times import zone_named

    if (name := given.strip()) in ("localtime", "posixrules"):
        raise ValueError("a time zone is a name such as Europe/Rome; this one would differ from machine to machine")
    fixed = zone_named(name).utcoffset(None)
    return name if fixed is None else str(timezone(fixed)).removeprefix("UTC") or "UTC"


ZoneName = Annotated[str, AfterValidator(zone_name), Shown("ZONE")]


class TopologySettings(SettingsGroup):
    model_config = ConfigDict(title="Links")

    neighbours: int = Field(
        default=8, ge=1, le=1000, description="Without a link table, link each device to this many nearest."
    )
    max_range: float | None = Field(
        default=None,
        gt=0,
        description="Longest derived link, in metres or the unit of x/y. A device keeps its nearest.",
    )
    connect: bool = Field(default=False, description="Join islands by their shortest links.")
    barrier: Annotated[str | None, Shown("COLUMN")] = Field(
        default=None, description="Cut links between devices that differ in this column of the device table."
    )


class TickSettings(SettingsGroup):
    model_config = ConfigDict(title="Time")

    tick: Duration = Field(description="Length of a tick, such as 10s, 5m or 1h.")
    day_zone: ZoneName = Field(
        default="UTC",
        description="Zone in which days begin and ticks are aligned, such as Asia/Tokyo, or -08:00 for standard time.",
    )
    retain: int = Field(
        default=2, ge=0, le=1_000_000, description="Ticks for which a silent device's last value still stands."
    )
    aggregate: Annotated[Literal["latest", "mean", "time-mean", "sum", "max", "min"], Shown("NAME")] = Field(
        default="latest",
        description="A device's value in a tick: the latest, mean, sum, max or min of its distinct readings, or "
        "time-mean, which weights each by how long it stood.",
    )
    same_time: Literal["greatest", "first", "last"] | None = Field(
        default=None,
        description="Which of a device's values for one time stands, by order in the file or partition. Default: "
        "greatest, though a mean or a min takes in all.",
    )
    counter: bool = Field(
        default=False, description="Values are running totals: take the rise since the device's last reading."
    )
    max_ahead: Duration = Field(
        default=timedelta(minutes=10), description="Reject readings stamped further than this past the wall clock."
    )

    @field_validator("tick")
    @classmethod
    def _tick_has_length(cls, tick: timedelta) -> timedelta:
        if tick < timedelta(milliseconds=1):
            raise ValueError("a tick lasts at least 1ms")
        return tick

    @model_validator(mode="after")
    def _aggregate_suits_the_values(self) -> Self:
        if self.aggregate in ("max", "min") and getattr(self, "period", None):
            raise ValueError(f"--period cannot go with --aggregate {self.aggregate}: a circle has no greatest or least")
        if (self.counter or self.aggregate == "sum") and getattr(self, "period", None):
            flag = "--counter" if self.counter else "--aggregate sum"
            raise ValueError(f"--period cannot go with {flag}: values that wrap do not add up")
        return self

    @property
    def needs_order(self) -> bool:
        """Whether the order of the input decides anything."""
        return self.same_time in ("first", "last") or getattr(self, "repeated_hour", None) == "order"


class RuleSettings(SettingsGroup):
    """The election's rule, whatever the tolerance."""

    model_config = ConfigDict(title="Election")

    metric: Annotated[str, Shown("NAME")] = Field(
        default="band", description="Cost of a link: band, diff, distance, mix, classes or module:function."
    )
    strength: Annotated[str, Shown("NAME")] = Field(
        default="agreement",
        description="Who leads: agreement, value, mean, variance, a column of the device table or module:function.",
    )
    hold: bool | None = Field(
        default=None,
        description="Keep regions from tick to tick: the default with band and settled. --no-hold elects afresh.",
    )
    fewest: bool = Field(default=False, description="Search each tick for the fewest regions, in place of hold.")
    offsets: bool = Field(
        default=False,
        description="Estimate each device as its region's sample plus its own lasting offset, for the fewest updates.",
    )
    period: float | None = Field(
        default=None,
        gt=0,
        le=1e100,
        description="For values that wrap, such as 360 for degrees: 350 and 10 differ by 20.",
    )
    relative: Annotated[float | None, Shown("SHARE")] = Field(
        default=None, description="Widen a device's bound to this share of its own value's size, such as 25%."
    )
    epsilon: float | None = Field(
        default=None, gt=0, description="Least difference or length in diff and mix. Default: tolerance / 500."
    )
    hop_cost: float = Field(default=0.0, ge=0, description="Fixed cost of each link in distance and classes.")
    class_limits: Annotated[tuple[float, ...], Shown("A,B,...")] = Field(
        default=(), description="For classes: the rising, inclusive upper limits of the classes."
    )
    class_penalty: float = Field(default=1e6, ge=0, description="For classes: the cost of each step between classes.")

    @field_validator("metric")
    @classmethod
    def _metric_is_known(cls, metric: str) -> str:
        if metric not in METRICS and ":" not in metric:
            raise ValueError(f"a metric is one of {', '.join(METRICS)}, or module:function")
        return metric

    @field_validator("relative", mode="before")
    @classmethod
    def _relative_is_a_share(cls, given: Any) -> float | None:
        if given is None:
            return None
        text = str(given).strip()
        with suppress(ArithmeticError):
            # In decimal, so that 0.7% is the very number that 0.007 is.
            if 0 < (share := float(Decimal(text.removesuffix("%")) / (100 if text.endswith("%") else 1))) < 1:
                return share
        raise ValueError("it must be a share above 0 and below 100%, such as 25% or 0.25")

    @field_validator("class_limits", mode="before")
    @classmethod
    def _split_limits(cls, given: Any) -> list[str]:
        return [limit for item in as_list(given) for limit in str(item).split(",")]

    @model_validator(mode="after")
    def _rule_is_consistent(self) -> Self:
        if self.hold and self.fewest:
            raise ValueError("--hold and --fewest exclude each other: --fewest searches every tick afresh")
        if (self.hold or self.fewest) and self.metric != "band":
            raise ValueError(f"--{'hold' if self.hold else 'fewest'} needs --metric band, not {self.metric}")
        offsets, metric, strength = self.offsets, self.metric, self.strength
        for flag, clashes, why in (
            ("offsets", offsets and self.fewest, "--fewest, which searches every tick afresh, so no offset would last"),
            ("offsets", offsets and self.hold is False, "--no-hold, which elects afresh, so no offset would last"),
            ("offsets", offsets and metric != "band", f"--metric {metric}: it bounds estimates, and counts no path"),
            ("offsets", offsets and strength != "agreement", "--strength: the reading that suits most offsets leads"),
            ("period", self.period and self.relative, "--relative: a value that wraps has no size to take a share of"),
            ("period", self.period and metric == "classes", "--metric classes: values that wrap have no rising order"),
            ("period", self.period and strength in ("mean", "variance"), f"--strength {strength}, which does not wrap"),
            ("relative", self.relative and not self.bounds_readings, f"--metric {metric}, which bounds no reading"),
        ):
            if clashes:
                raise ValueError(f"--{flag} cannot go with {why}")
        if self.metric == "classes" and not self.class_limits:
            raise ValueError("--metric classes needs --class-limits, such as 45,100,150")
        if any(low >= high for low, high in pairwise(self.class_limits)):
            raise ValueError("--class-limits must rise from each limit to the next")
        return self

    @property
    def holds(self) -> bool:
        """Whether hold is on, asked for or by default."""
        return self.hold if self.hold is not None else self.metric == "band" and not self.fewest

    @property
    def bounds_readings(self) -> bool:
        """Whether the tolerance is in the sensor's unit, and so bounds how far a value is from its estimate."""
        return self.metric in ("band", "diff")

    @property
    def strategy(self) -> str:
        return "offsets" if self.offsets else "hold" if self.holds else "fewest" if self.fewest else "election"


class ElectionSettings(RuleSettings):
    model_config = ConfigDict(title="Election")

    tolerance: float = Field(
        gt=0, description="The bound on every device's path error. With band and diff it is in the sensor's unit."
    )

    @property
    def least_cost(self) -> float:
        return self.tolerance / 500 if self.epsilon is None else self.epsilon
