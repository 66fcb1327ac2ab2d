"""What either client library's failures become."""

from ...schemas.errors import SpacefluidError


class BrokerUnavailable(SpacefluidError):
    """A retry may cure it."""


class NotAuthorised(SpacefluidError):
    """The cluster knows who we are, and its access rules forbid the request."""


class SettingsRefused(SpacefluidError):
    """The cluster does not allow a topic with these settings."""


class OffsetOutOfRange(SpacefluidError):
    def __init__(self, topic: str, partition: int) -> None:
        super().__init__(topic, partition)
        self.topic = topic
        self.partition = partition

    def __str__(self) -> str:
        return f"Partition {self.partition} of {self.topic} no longer holds the offset that is to be read next."
