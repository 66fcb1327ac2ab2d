"""The outside world: readings and fleets from files, Kafka, and the Parquet store. `Follower` is for consumers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .follow import Follower, WholeTick

__all__ = ["Follower", "WholeTick"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, because every command imports this package.
    if name in __all__:
        return getattr(import_module(".follow", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
