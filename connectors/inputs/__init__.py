"""The one way in for Kafka messages, files of readings, device tables and link tables.

Every source is first made into `Cells`, a column of text for each role. One judge makes readings and rejects of them.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .files import expand
from .text import read_text

if TYPE_CHECKING:
    from .batches import Decoded
    from .devices import read_devices
    from .links import read_links
    from .messages import MessageDecoder
    from .positions import devices_from_readings
    from .readings import read_readings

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

# Loaded on first use, so that reading a file of settings does not load Arrow.
_MODULES = {
    "Decoded": "batches",
    "MessageDecoder": "messages",
    "devices_from_readings": "positions",
    "read_devices": "devices",
    "read_links": "links",
    "read_readings": "readings",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)
