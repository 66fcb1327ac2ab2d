"""Reads files of readings, a bounded batch at a time."""

import logging
from collections.abc import Callable, Iterator
from pathlib import Path

from ...sampler.readings.batches import Cells, Decoded
from ...sampler.readings.buffers import different_texts
from ...sampler.readings.notes import say_once
from ...sampler.readings.validate import Validator, conventions_of, with_evidence
from ...schemas.errors import InputError
from ...schemas.inputs import InputSettings
from ..formats.format import Content, Format
from ..formats.registry import open_source
from ..formats.roles import listed, reading_roles


def read_readings(
    paths: list[Path],
    settings: InputSettings,
    on_progress: Callable[[float], None] | None = None,
    on_read: Callable[[Format, Content], None] | None = None,
) -> Iterator[Decoded]:
    """Every row of the files, in their order. `on_progress` gets the share done, and `on_read` each finished file."""
    if settings.id_from_key or settings.time_from_record:
        flag = "--id-from-key" if settings.id_from_key else "--time-from-record"
        raise InputError(f"{flag} is for Kafka messages, and a file has none.")
    sizes = [Path(path).stat().st_size + 1 if Path(path).exists() else 1 for path in paths]
    total, done, kept, filtered = sum(sizes), 0, 0, 0
    seen: dict[str, list[str]] = {}
    roles = reading_roles(settings)
    for path, size in zip(paths, sizes, strict=True):
        with open_source(path, settings) as (source, content):
            validator, conventions = None, conventions_of(settings, has_numbers=source.has_numbers)
            again = _again(path, settings)
            for cells in source.cells(roles):
                if is_first := validator is None:
                    validator = Validator(settings, with_evidence(conventions, str(path), cells, again))
                decoded = validator.decide(cells)
                if is_first and validator.doubt and validator.doubt[1] > len(decoded):
                    raise InputError(validator.doubt[0])
                validator.warn_of_doubt(str(path))
                kept, filtered = kept + len(decoded) + len(decoded.rejects), filtered + decoded.filtered
                if not kept and not seen:
                    seen = {role: different_texts(cells.columns[role])[:2000].to_pylist() for role in list(roles)[3:]}
                yield decoded
                if on_progress:
                    on_progress((done + size * content.file.share_read()) / total)
            if on_read:
                on_read(source, content)
        done += size
    place = str(paths[0]) if len(paths) == 1 else f"the {len(paths)} files"
    if filtered and not kept:
        holds = "; ".join(f"{role.removeprefix('where ')} holds {listed(values)}" for role, values in seen.items())
        raise InputError(f"--where {' and '.join(settings.where)} keeps none of {filtered:,} rows in {place}: {holds}.")
    if paths and not kept:
        say_once(f"There are no readings in {place}.", level=logging.WARNING)
    if on_progress:
        on_progress(1.0)


def _again(path: Path, settings: InputSettings) -> Iterator[Cells]:
    """Nothing of a pipe, which cannot be read twice."""
    if Path(path).is_file():
        with open_source(path, settings) as (source, _):
            yield from source.cells(reading_roles(settings))
