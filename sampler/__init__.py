"""Topology, ticks and the election, as functions on arrays: no I/O, no clock and no bytewax.

`sample` runs all of it on tables in memory. The modules behind it are not part of the public interface.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .pipeline import Sampled, sample

__all__ = ["Sampled", "sample"]


def __getattr__(name: str) -> Any:
    # On first use, so that importing one light module of this package does not load numba.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from . import pipeline

    return getattr(pipeline, name)


def __dir__() -> list[str]:
    return __all__
