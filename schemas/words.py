"""Small parts of what we say to people."""

from collections.abc import Callable

# Takes what is being done, how much of it is done, and the total if that is known. It may raise, to stop the work.
Report = Callable[[str, float, float | None], None]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
