"""Settings of `inspect`, which takes a file or a topic."""

from typing import Annotated

from pydantic import ConfigDict, Field

from .broker import ClientSettings, RegistrySettings, TopicName
from .group import Shown
from .inputs import FleetSettings, InputSettings


class InspectSettings(RegistrySettings, ClientSettings, FleetSettings, InputSettings):
    model_config = ConfigDict(title="Kafka")

    brokers: Annotated[str | None, Shown("HOST:PORT")] = Field(
        default=None, description="Kafka brokers, separated by commas."
    )
    topic: Annotated[TopicName | None, Shown("NAME")] = Field(default=None, description="The topic of readings.")
