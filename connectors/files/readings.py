"""Reads files of readings, a bounded batch at a time."""

import logging
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Protocol

import pyarrow as pa

from ...sampler.readings.batches import Cells, Decoded
from ...sampler.readings.buffers import different_texts
from ...sampler.readings.notes import say_once
from ...sampler.readings.validate import Shared, Validator, conventions_of, with_evidence
from ...sampler.readings.values.resolver import Resolver, Tables
from ...schemas.errors import InputError
from ...schemas.inputs import FleetSettings, InputSettings
from ..fleet.devices import read_devices
from ..formats.format import Content, Format
from ..formats.roles import listed, other_roles, reading_roles
from ..formats.signals import for_all, passes
from ..formats.turns import NeedsOneReader, Turns
from .conflicts import Conflicts
from .movement import may_carry_places, warn_of_movement
from .second_look import SecondLook
from .sources import Source, all_cells, can_be_shared, first_source, open_sources
from .strangers import Strangers


@dataclass
class Findings:
    """What shows only in the whole of a signal's input."""

    conflicts: Conflicts = field(default_factory=Conflicts)
    kept: int = 0
    filtered: int = 0
    # Some cells of each column that --where tests, while it has kept nothing.
    seen: dict[str, list[str]] = field(default_factory=dict)
    strangers: tuple[bool, list[str]] = field(default_factory=lambda: (False, []))
    may_move: bool = False

    def absorb(self, other: "Findings") -> None:
        self.conflicts.absorb(other.conflicts)
        self.kept, self.filtered = self.kept + other.kept, self.filtered + other.filtered
        self.seen, self.may_move = self.seen or other.seen, self.may_move or other.may_move


class Sharing(Protocol):
    """One of several processes that read one signal's input together."""

    def claim(self, part: str) -> bool:
        """True for just one of them."""
        ...

    def exchange(self, own: Findings) -> list[Findings] | None:
        """The first process gets the findings of the others, and they get None."""
        ...


def read_readings(
    paths: list[Path],
    settings: InputSettings,
    on_progress: Callable[[float], None] | None = None,
    on_read: Callable[[Format, Content], None] | None = None,
    strangers: Strangers | None = None,
) -> Iterator[Decoded]:
    """`read_signals` for one signal."""
    return (decoded for (decoded,) in read_signals(paths, [settings], on_progress, on_read, strangers))


def read_signals(
    paths: list[Path],
    signals: Sequence[InputSettings],
    on_progress: Callable[[float], None] | None = None,
    on_read: Callable[[Format, Content], None] | None = None,
    strangers: Strangers | None = None,
    sharing: Sharing | None = None,
) -> Generator[list[Decoded], None, None]:
    """Every row of the files, in their order, as each signal sees it.

    `on_progress` gets the share done, and `on_read` each finished file. What shows only in the whole is raised or
    logged at the end: mixed signals, and ids for which `strangers` finds no device.
    """
    if signals[0].id_from_key or signals[0].time_from_record:
        flag = "--id-from-key" if signals[0].id_from_key else "--time-from-record"
        raise InputError(f"{flag} is for Kafka messages, and a file has none.")
    sizes = [path.stat().st_size + 1 if path.exists() else 1 for path in paths]
    tables = cache(partial(device_tables, signals[0]))
    readers, needed = [_Signal(signal, tables) for signal in signals], passes(signals)
    total, done, found = sum(sizes) * len(needed), 0, readers[0].found
    for place, ((path, size), one) in enumerate(product(zip(paths, sizes, strict=True), needed)):
        turns = None
        if sharing and can_be_shared(path, one.settings):
            turns = Turns(lambda part, place=place: sharing.claim(f"{place}-{part}"))
        is_read = turns or not sharing or sharing.claim(str(place))
        for source in open_sources(path, one.settings, one.roles, turns) if is_read else ():
            found.may_move |= not done and may_carry_places(source)
            for number in one.values:
                readers[number].begin(source, path)
            for cells in source.cells:
                if turns and readers[0].only_looks(one.cells_of(0, cells), turns):
                    continue
                shared: Shared = {}
                decoded = {number: readers[number].decode(one.cells_of(number, cells), shared) for number in one.values}
                if sharing and readers[0].values.depends_on_order:
                    raise NeedsOneReader
                yield for_all(decoded, len(signals))
                if strangers:
                    strangers.add(max(decoded.values(), key=len))
                if on_progress:
                    on_progress((done + size * source.content.file.share_read()) / total)
            if on_read:
                on_read(source.format, source.content)
        done += size
    for reader in readers:
        reader.values.warn_of_sentinels(at_the_end=True)
    if sharing and strangers:
        found.strangers = strangers.seen
        if (others := sharing.exchange(found)) is None:
            return
        for other in others:
            found.absorb(other)
            strangers.absorb(*other.strangers)
    for reader in readers if paths else ():
        reader.finish(paths, strangers)
    if found.may_move:
        warn_of_movement(paths, signals[0])
    if on_progress:
        on_progress(1.0)


def device_tables(settings: InputSettings) -> list[tuple[int, pa.Table]]:
    """For a formula, the device table that the settings name, if they name one."""
    if isinstance(settings, FleetSettings) and settings.devices:
        return [(0, read_devices(settings.devices, settings))]
    return []


class _Signal:
    """Decodes the cells of one file after another. Each file has conventions of its own."""

    def __init__(self, settings: InputSettings, tables: Tables = tuple) -> None:
        self._settings, self.found = settings, Findings()
        self.values, self._tables = Resolver(settings), tables

    def begin(self, source: Source, path: Path) -> None:
        self._name, self._path = source.content.file.name, path
        self._conventions = conventions_of(self._settings, has_numbers=source.format.has_numbers)
        self._validator: Validator | None = None

    def validator_for(self, cells: Cells) -> Validator:
        if self._validator is None and len(cells.faults) < len(cells):
            whole = all_cells([self._path], self._settings, reading_roles(self._settings))
            self._validator = Validator(self._settings, with_evidence(self._conventions, self._name, cells, whole))
        return self._validator or Validator(self._settings, self._conventions)

    def only_looks(self, cells: Cells, turns: Turns) -> bool:
        """All processes must take the file's conventions from the same rows, which are its first."""
        if self._validator is None and (len(cells.faults) == len(cells) or turns.part):
            raise NeedsOneReader
        if turns.is_foreign:
            self.validator_for(cells)
        return turns.is_foreign

    def decode(self, cells: Cells, shared: Shared) -> Decoded:
        is_first, validator = self._validator is None, self.validator_for(cells)
        decoded = validator.decide(cells, shared)
        if is_first and validator.doubt and validator.doubt[1] > len(decoded):
            raise InputError(validator.doubt[0])
        validator.warn_of_doubt(self._name)
        decoded = self.values.resolve(decoded, self._tables)
        self.found.kept += len(decoded) + len(decoded.rejects)
        self.found.filtered += decoded.filtered
        if not self.found.kept and not self.found.seen:
            asked = (role for role in reading_roles(self._settings) if role.startswith("where "))
            self.found.seen = {role: different_texts(cells.columns[role])[:2000].to_pylist() for role in asked}
        self.found.conflicts.add(decoded)
        return decoded

    def finish(self, paths: list[Path], strangers: Strangers | None) -> None:
        settings, place = self._settings, str(paths[0]) if len(paths) == 1 else f"the {len(paths)} files"
        if self.found.filtered and not self.found.kept:
            holds = "; ".join(
                f"{role.removeprefix('where ')} holds {listed(seen)}" for role, seen in self.found.seen.items()
            )
            conditions = " and ".join(settings.where)
            raise InputError(f"--where {conditions} keeps none of {self.found.filtered:,} rows in {place}: {holds}.")
        if not self.found.kept:
            say_once(f"There are no readings in {place}.", level=logging.WARNING)
        again = SecondLook(partial(_first_glimpse, paths, settings), partial(_with_other_columns, paths, settings))
        if not (strangers and strangers.explain(settings, again, paths)):
            self.found.conflicts.explain(place, settings, again)


def _first_glimpse(paths: list[Path], settings: InputSettings) -> dict[str, list[str]]:
    if not paths[0].is_file():
        return {}
    with first_source(paths[0], settings) as (source, _):
        return source.glimpse()


def _with_other_columns(
    paths: list[Path], settings: InputSettings, names: list[str]
) -> Iterator[tuple[Cells, Decoded]]:
    signal = _Signal(settings)
    for path in (path for path in paths if path.is_file()):
        for source in open_sources(path, settings, reading_roles(settings) | other_roles(names)):
            signal.begin(source, path)
            for cells in source.cells:
                yield cells, signal.validator_for(cells).decide(cells.by_row())
