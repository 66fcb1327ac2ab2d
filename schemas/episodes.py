"""Episodes: their settings, their counts, and the message that tells of one."""

from typing import Literal, Self

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, model_validator

from .group import SettingsGroup

ALERT_VERSION = 1
Side = Literal["above", "below"]
Ending = Literal["cleared", "merged", "silent", "unwatched"]


class EpisodeSettings(SettingsGroup):
    model_config = ConfigDict(title="Episodes")

    above: float | None = Field(default=None, description="Follow connected devices that are at or above this value.")
    below: float | None = Field(default=None, description="Follow connected devices that are at or below this value.")
    episode_size: int = Field(default=3, ge=1, le=10**9, description="Connected devices that it takes to begin one.")
    episode_margin: float | None = Field(
        default=None, ge=0, description="How far back from the limit a device must go to leave. Default: the tolerance."
    )

    @model_validator(mode="after")
    def _limits_are_apart(self) -> Self:
        if self.above is not None and self.below is not None and self.below >= self.above:
            raise ValueError("--below must be less than --above, or every device would always be past a limit")
        if self.has_limits and getattr(self, "period", None):
            raise ValueError("--above and --below do not go with --period: on a circle, no value is above another")
        return self

    @property
    def has_limits(self) -> bool:
        return self.above is not None or self.below is not None


class EpisodeCounts(BaseModel):
    """Over a folder's life. An alarm is one device reaching a limit, for which a pager per device would ring."""

    begun: int = 0
    open: int = 0
    alarms: int = 0


class Alert(BaseModel):
    """An episode has begun or ended. It is keyed by episode_id, and a repeat is the same bytes."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    format_version: int = Field(description="Raised only if a reader of an earlier version would be misled.")
    event: Literal["began", "ended"]
    episode_id: str
    tick: AwareDatetime = Field(description="The tick that this tells of; for an end, the first without the episode.")
    started: AwareDatetime = Field(description="The episode's first tick.")
    side: Side
    threshold: float = Field(description="The value of --above or --below.")
    size: int = Field(description="The most devices that it has had in one tick.")
    peak: float = Field(description="The value furthest past the limit that it has had.")
    peak_device_id: str
    centre_lat: float | None = Field(description="With centre_lon, where it last was, if the fleet has lat and lon.")
    centre_lon: float | None
    centre_x: float | None = Field(description="With centre_y, the same for a fleet that has x and y.")
    centre_y: float | None
    reason: Ending | None = Field(
        description="Why it ended: its values went back, it joined an older episode, none of its devices is live, "
        "or its limit was taken away."
    )
    merged_into: str | None = Field(description="The episode that it joined.")
    signal: str | None = Field(description="What is measured.")
    unit: str | None = Field(description="From --unit.")
