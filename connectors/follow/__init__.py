"""The consumer's client: whole ticks, in order and without repeats, from the output topics or a folder."""

from .follower import Follower
from .source import WholeTick

__all__ = ["Follower", "WholeTick"]
