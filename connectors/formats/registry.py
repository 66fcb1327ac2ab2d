"""The table of formats, and the choice among them."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from ...schemas.errors import InputError
from ...schemas.inputs import InputSettings
from ..io.files import OpenFile, open_file
from ..io.text import TextFile
from .format import Content, Format, Score
from .json.document import JsonFile
from .json.keyed import KeyedFile
from .json.senml import SenmlFile
from .lines.cells import LineProtocolFile
from .roles import reading_roles, recognised
from .tables.delimited import DelimitedTable
from .tables.parquet import ParquetTable
from .tables.workbook import WorkbookTable

# The first that --format allows, and that recognises the content, reads it.
FORMATS: list[type[Format]] = [
    ParquetTable,
    WorkbookTable,
    SenmlFile,
    KeyedFile,
    LineProtocolFile,
    JsonFile,
    DelimitedTable,
]


@contextmanager
def open_source(path: Path, settings: InputSettings, score: Score | None = None) -> Iterator[tuple[Format, Content]]:
    """A file that stands alone."""
    with open_file(path) as file:
        yield format_of(file, settings, score)


def format_of(file: OpenFile, settings: InputSettings, score: Score | None = None) -> tuple[Format, Content]:
    """A header is looked for by `score`, or else by the roles of a reading."""
    score = score or partial(recognised, reading_roles(settings).values())
    content = Content(file, TextFile(file, settings.encoding), settings, score)
    found = next((form for form in FORMATS if settings.format in form.flags and form.recognises(content)), None)
    if found is None:
        raise InputError(f"{file.name} is a table, but --format is {settings.format}.")
    return found(content), content
