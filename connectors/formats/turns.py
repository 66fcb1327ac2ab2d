"""Lets several processes read one input, each a part of it."""

from collections.abc import Callable
from dataclasses import dataclass


class NeedsOneReader(Exception):
    """The meaning of one part of the file depends on another."""


@dataclass
class Turns:
    """One process's claim to the numbered parts of a file. All read part 0, since the file's conventions show there."""

    claim: Callable[[int], bool]
    # The part that is being read, and whether it is another process's, and so only to be looked at.
    part: int = 0
    is_foreign: bool = False

    def reads(self, part: int) -> bool:
        self.part, self.is_foreign = part, not self.claim(part)
        return part == 0 or not self.is_foreign
