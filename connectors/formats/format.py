"""The seam between bytes and readings. A new format is one new file, and one line in `registry.FORMATS`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from ...sampler.readings.batches import Cells
from ...schemas.inputs import InputSettings
from ..io.files import OpenFile
from ..io.text import TextFile
from .roles import Role

# How much a row looks like the wanted header.
Score = Callable[[Sequence[str]], float]


@dataclass(frozen=True)
class Content:
    """What a format is given. It reads either `file` or `text`, which decodes that file."""

    file: OpenFile
    text: TextFile
    settings: InputSettings
    score: Score


class Format(Protocol):
    """Bytes in; raw columns and each row's origin out. A format knows no transport and judges no value.

    `cells` yields every row once, in order and in bounded batches, with a column for each role. A row that cannot be
    taken apart is a fault of its batch, and costs no other row. Content that is wrong as a whole raises InputError.
    An instance is read once. `glimpse` gives the first cells of each column or path, for `inspect`.
    """

    # The values of --format under which it is tried.
    flags: tuple[str, ...]
    # The class that reads its Kafka messages, with JsonCells' constructor and `from_messages`, or None.
    messages: Any
    # Whether it has numbers of its own, which it writes with a point.
    has_numbers: bool
    description: str

    def __init__(self, content: Content) -> None: ...
    @classmethod
    def recognises(cls, content: Content) -> bool: ...
    def cells(self, roles: dict[str, Role]) -> Iterator[Cells]: ...
    def glimpse(self) -> dict[str, list[str]]: ...
