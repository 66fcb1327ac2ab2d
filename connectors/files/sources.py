"""Opens the files of readings at a path: one, or those of an archive."""

import logging
import re
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from pathlib import Path

import pyarrow as pa

from ...sampler.readings.batches import Cells
from ...sampler.readings.notes import say_once
from ...schemas.errors import InputError
from ...schemas.inputs import InputSettings
from ..formats.format import Content, Format
from ..formats.registry import format_of
from ..formats.roles import Role, recognised
from ..formats.tables.cells import Table
from ..formats.turns import Turns
from ..io.archives import UnreadableFile
from ..io.files import OpenFile, open_files

_LEAST_SHARED_BYTES = 4 << 20
_A_TIME = re.compile(rb"\d[-/.]\d+[-/.]\d|\d:\d\d|\d{8}|(?:19|20)\d\d[,;\s]+\d\d?[,;\s]+\d")


@dataclass(frozen=True)
class Source:
    """It can be read only until the next is asked for."""

    format: Format
    content: Content
    cells: Iterator[Cells]


def open_sources(
    path: Path, settings: InputSettings, roles: dict[str, Role], turns: Turns | None = None
) -> Iterator[Source]:
    """Archives often come with notes. A file in one is passed over if it cannot be read and seems to hold no times."""
    score = partial(recognised, [role for name, role in roles.items() if not name.startswith("other ")])
    passed_over: list[InputError] = []
    found = False
    with closing(open_files(path, settings.members)) as files:
        for file in files:
            content = None
            try:
                form, content = format_of(file, settings, score)
                if isinstance(form, Table):
                    form.turns = turns
                cells = _cells(form, file, settings, roles)
                source = Source(form, content, chain(list(islice(cells, 1)), cells))
            except InputError as error:
                if _must_be_read(file, settings, error):
                    raise
                if content and _holds_times(content):
                    raise InputError(f"{error} If it holds no readings, pick those that do with --members.") from None
                passed_over.append(error)
            else:
                found = True
                yield source
    if not found:
        raise passed_over[0]
    for error in passed_over:
        say_once(f"{error} That file is passed over.", level=logging.WARNING)


@contextmanager
def first_source(path: Path, settings: InputSettings) -> Iterator[tuple[Format, Content]]:
    """The first file that seems to hold readings, with none of them read."""
    with closing(open_files(path, settings.members)) as files:
        for file in files:
            try:
                form, content = format_of(file, settings)
            except InputError as error:
                if _must_be_read(file, settings, error):
                    raise
                continue
            if _must_be_read(file, settings) or _holds_times(content):
                yield form, content
                return
    raise InputError(f"No file in {path} seems to hold readings; name those that do with --members.")


def can_be_shared(path: Path, settings: InputSettings) -> bool:
    """Whether several processes can each read some of it. A small file is not worth that."""
    if not path.is_file() or path.stat().st_size < _LEAST_SHARED_BYTES:
        return False
    with first_source(path, settings) as (form, content):
        is_table = isinstance(form, Table) and form.can_be_shared and content.file.kind != "workbook"
        return is_table and not content.file.member


def all_cells(paths: Iterable[Path], settings: InputSettings, roles: dict[str, Role]) -> Iterator[Cells]:
    """For a second look. It leaves out pipes, which cannot be read twice."""
    for path in (path for path in paths if path.is_file()):
        for source in open_sources(path, settings, roles):
            yield from source.cells


def _must_be_read(file: OpenFile, settings: InputSettings, error: InputError | None = None) -> bool:
    return not file.member or bool(settings.members) or isinstance(error, UnreadableFile)


def _holds_times(content: Content) -> bool:
    if content.file.kind != "text":
        return True
    head = content.text.head[content.text.start :][: 2**16]
    lines = [line for line in head.split(b"\n") if line.strip()]
    timed = sum(bool(_A_TIME.search(line)) for line in lines)
    return timed > (0 if head.startswith((b"[", b"{")) else len(lines) / 3)


def _cells(form: Format, file: OpenFile, settings: InputSettings, roles: dict[str, Role]) -> Iterator[Cells]:
    if not settings.id_from_filename:
        return form.cells(roles)
    # A pattern with a slash wants the folders too.
    name = file.name if "/" in (settings.id_pattern or "") else file.stem
    batches = form.cells({role: wanted for role, wanted in roles.items() if role != "device_id"})
    return (replace(cells, columns={"device_id": pa.repeat(name, len(cells))} | cells.columns) for cells in batches)
