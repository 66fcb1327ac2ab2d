"""Simulated fleets, the sweep that helps to choose a tolerance, and the paper's experiments."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .simulate import plume_fleet

__all__ = ["plume_fleet"]


def __getattr__(name: str) -> Any:
    # On first use, so that the commands' settings load without Arrow and scipy.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .simulate import plume_fleet

    return plume_fleet
