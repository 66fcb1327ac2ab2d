"""The one way in for Kafka messages, files of readings, device tables and link tables."""

from .first import (
    Decoded,
    MessageDecoder,
    devices_from_readings,
    expand,
    read_devices,
    read_links,
    read_readings,
    read_text,
)

__all__ = [
    "Decoded",
    "MessageDecoder",
    "devices_from_readings",
    "expand",
    "read_devices",
    "read_links",
    "read_readings",
    "read_text",
]
