"""Says why no id of the readings is a device's, and which column would match."""

import logging
import re
import shlex
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa

from ...sampler.fleet.lookup import IdIndex
from ...sampler.readings.batches import Decoded
from ...sampler.readings.buffers import as_mask, different_texts, pc
from ...sampler.readings.notes import say_once
from ...schemas.conventions import quoted
from ...schemas.inputs import InputSettings
from ..formats.roles import COORDINATES, listed
from .second_look import SecondLook, other_cells

_MOST_TRIED = 2000
_BATCHES = 4


class Strangers:
    """Give it the device table, and then each batch of readings."""

    def __init__(self, devices: pa.Table, index: IdIndex | None = None) -> None:
        self._devices, self._index = devices, index or IdIndex(devices["device_id"].combine_chunks())
        self._ids: list[str] = []
        self._any_match = False

    def add(self, decoded: Decoded) -> None:
        if not self._any_match and len(decoded):
            self._any_match = self._share(decoded.device_id) > 0
            if not self._any_match and not self._ids:
                self._ids = different_texts(decoded.device_id)[:_MOST_TRIED].to_pylist()

    @property
    def seen(self) -> tuple[bool, list[str]]:
        return self._any_match, self._ids

    def absorb(self, any_match: bool, ids: list[str]) -> None:
        """Take in what another reader of the same input has `seen`."""
        self._any_match, self._ids = self._any_match or any_match, self._ids or ids

    def explain(self, settings: InputSettings, again: SecondLook, paths: Sequence[Path] = ()) -> bool:
        """Whether there was anything to say."""
        if self._any_match or not self._ids:
            return False
        if settings.id_from_filename or settings.id_from_key or settings.format == "keyed":
            source = "the file's name" if settings.id_from_filename else "a key"
        else:
            own = "+".join(again.names_of("device_id", settings)) or settings.id_field
            source = f"the column {quoted(own)}" if own else "the header"
        known = listed(self._devices["device_id"][:3].to_pylist())
        problem = f"No id of the readings is in the device table: {quoted(self._ids[0])}, from {source}, is not like"
        fix = next(self._fixes(again, paths), "No other column matches; see --id-field and --device-id-field")
        say_once(f"{problem} {known}. {fix}.", level=logging.WARNING)
        return True

    def _share(self, ids: pa.Array | list[str]) -> float:
        """Of the ids, how many are devices. Small whole numbers match by chance, so a count would mislead."""
        return float((self._index.match(pa.array(ids, pa.string())) >= 0).mean()) if len(ids) else 0

    def _fixes(self, again: SecondLook, paths: Sequence[Path]) -> Iterator[str]:
        columns: dict[str, list[str]] = {name: [] for name in again.names}
        for cells, _ in islice(again.read(again.names), _BATCHES):
            for name, texts in columns.items():
                texts += different_texts(other_cells(cells, name, np.arange(len(cells))))[:_MOST_TRIED].to_pylist()
        shares = {name: self._share(texts) for name, texts in columns.items()}
        best = max(shares, key=shares.__getitem__, default="")
        if shares.get(best, 0) >= 0.5:
            yield f"The column {quoted(best)} does match; give --id-field {shlex.quote(best)}"
        for name in (name for name in self._devices.column_names[1:] if name not in COORDINATES):
            if (
                as_mask(pc.is_in(pa.array(self._ids), different_texts(self._devices[name].combine_chunks()))).mean()
                >= 0.5
            ):
                yield f"The device table's column {quoted(name)} does match; give --device-id-field {shlex.quote(name)}"
        for name, texts in columns.items():
            if pattern := self._pattern(texts):
                flags = f"--id-field {shlex.quote(name)} --id-pattern {shlex.quote(pattern)}"
                yield f"A part of the column {quoted(name)} does match; give {flags}"
        stems = [path.name.partition(".")[0] for path in paths[:_MOST_TRIED]]
        if self._share(stems):
            yield "The files' names do match; give --id-from-filename"
        if pattern := self._pattern(stems):
            yield f"A part of the files' names does match; give --id-from-filename --id-pattern {shlex.quote(pattern)}"
        known = {_roughly(name): name for name in self._devices["device_id"].to_pylist()}
        for name in (name for name in self._ids if _roughly(name) in known):
            yield f"{quoted(name)} is spelled {quoted(known[_roughly(name)])} there, and ids are compared as text"
        if shares.get(best):
            yield f"Some cells of the column {quoted(best)} do match; see --id-field"

    def _pattern(self, texts: list[str]) -> str | None:
        """A pattern that picks a device's id out of cells such as site=V12 or CR300_V12_hourly."""
        first = texts[0][:200] if texts else ""
        patterns = [f"{key}=([^,]*)" for key in re.findall(r"(\w+)=", first)]
        for mark in (mark for mark in "_/:" if mark in first):
            word = f"[^{mark}]*"
            patterns += [f"^{(word + mark) * before}({word})" for before in range(first.count(mark) + 1)]
        for pattern in patterns[:20]:
            if self._share([found[1] if (found := re.search(pattern, text)) else "" for text in texts]) >= 0.5:
                return pattern
        return None


def _roughly(name: str) -> str:
    """Without what spreadsheets and typists change."""
    return re.sub(r"(?<!\d)0+|[\W_]", "", name.casefold().removesuffix(".0"))
