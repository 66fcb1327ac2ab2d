"""Settings for reaching Kafka."""

from typing import Annotated

from pydantic import ConfigDict, Field

from .group import SettingsGroup, Shown


class BrokerSettings(SettingsGroup):
    model_config = ConfigDict(title="Kafka")

    brokers: Annotated[str, Shown("HOST:PORT")] = Field(description="Kafka brokers, separated by commas.")
    topic: Annotated[str, Shown("NAME")] = Field(description="The topic of readings.")


class FeedSettings(BrokerSettings):
    model_config = ConfigDict(title="Output topics")

    samples_topic: Annotated[str | None, Shown("NAME")] = Field(
        default=None, description="Where samples go. Default: <topic>.samples."
    )
