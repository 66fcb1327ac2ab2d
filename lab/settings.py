"""The groups of settings that the lab's commands take. Importing this loads neither Arrow nor numpy."""

from datetime import timedelta
from typing import Annotated

from pydantic import ConfigDict, Field

from ..schemas.broker import ClientSettings, TopicName
from ..schemas.group import Shown
from ..schemas.inputs import FleetSettings, InputSettings
from ..schemas.sampling import RuleSettings, TickSettings, TopologySettings
from ..schemas.times import Duration


class HistorySettings(InputSettings, TickSettings, TopologySettings, FleetSettings):
    """What turns files into a topology and ticks."""


class TuneSettings(RuleSettings, HistorySettings):
    """Those of `replay` that shape regions, except the tolerance."""


class SimulateSettings(ClientSettings):
    model_config = ConfigDict(title="Stream")

    tick: Duration | None = Field(
        default=None, description="Time between a device's readings. Default: 1h, or 2s with --live."
    )
    brokers: Annotated[str | list[str] | None, Shown("HOST:PORT")] = Field(
        default=None, description="Send the readings to these Kafka brokers, and not to a file."
    )
    topic: Annotated[TopicName | None, Shown("NAME")] = Field(default=None, description="The topic of readings.")

    def tick_length(self, live: bool) -> timedelta:
        if self.tick is not None:
            return self.tick
        return timedelta(seconds=2) if live else timedelta(hours=1)
