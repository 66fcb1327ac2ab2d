"""Decodes Kafka messages."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ...sampler.readings.batches import Cells, Decoded, Origins, record_times
from ...sampler.readings.buffers import shortened, take
from ...sampler.readings.notes import say_once
from ...sampler.readings.validate import Validator, conventions_of
from ...schemas.errors import InputError
from ...schemas.inputs import InputSettings
from ...schemas.limits import PAYLOAD_BYTES
from ...schemas.records import Records
from ..files.conflicts import Conflicts, MixedSignals, as_it_is
from ..files.second_look import SecondLook
from ..formats.json.glimpse import ROWS, glimpse_json
from ..formats.lines.cells import as_json
from ..formats.registry import FORMATS
from ..formats.roles import Role, other_roles, reading_roles
from ..formats.signals import for_all, passes
from ..formats.typed.choice import Reader, as_json_texts, with_schemas

# A stream is never refused for mixing signals, but its first batches are checked, for a warning.
_CHECKED_BATCHES = 8


class MessageDecoder:
    """What becomes of a message depends on it and the settings alone, never on its batch. Use one per thread."""

    def __init__(self, *signals: InputSettings, warns: bool = True) -> None:
        self._signals, self._settings = signals, signals[0]
        flag = "auto" if signals[0].columns and signals[0].format == "csv" else signals[0].format
        found = next((form for form in FORMATS if form.messages and flag in form.flags), None)
        if found is None:
            kinds = "json, senml, keyed or influx, or else rows whose cells --columns names"
            raise InputError(f"--format {flag} is for files; Kafka messages are {kinds}.")
        if signals[0].id_from_filename:
            raise InputError("--id-from-filename is for files; --id-from-key takes the id from a message's key.")
        self._dialect, self._batches_to_check = found.messages, _CHECKED_BATCHES * warns
        self._passes = [(one, self._reader_of(one.settings, one.roles)) for one in passes(signals)]
        self._validators = [Validator(signal, conventions_of(signal, has_numbers=True)) for signal in signals]

    def decode(self, records: Records) -> Decoded:
        """As the first signal sees them."""
        return self.decode_all(records)[0]

    def decode_all(self, records: Records) -> list[Decoded]:
        decoded: dict[int, Decoded] = {}
        for one, reader in self._passes:
            cells, shared = self._cells(reader, records), {}
            for number in one.values:
                decoded[number] = self._validators[number].decide(one.cells_of(number, cells), shared)
                self._validators[number].warn_of_doubt(records.topic)
        if self._batches_to_check and len(decoded[0]) > 1:
            self._batches_to_check -= 1
            self._warn_of_mixed_signals(records, decoded[0])
        return for_all(decoded, len(self._signals))

    def second_look(self, batches: Sequence[Records]) -> SecondLook:
        def read(names: list[str]) -> Iterator[tuple[Cells, Decoded]]:
            for cells in self.cells(batches, reading_roles(self._settings) | other_roles(names)):
                yield cells, self._validators[0].decide(cells.by_row())

        return SecondLook(
            lambda: glimpse_json(first_messages(batches, self._settings), self._dialect, self._settings), read
        )

    def cells(self, batches: Iterable[Records], roles: dict[str, Role]) -> Iterator[Cells]:
        """By other roles than a reading's, for `inspect`."""
        reader = self._reader_of(self._settings, roles)
        return (self._cells(reader, records) for records in batches)

    def _warn_of_mixed_signals(self, records: Records, decoded: Decoded) -> None:
        conflicts = Conflicts()
        conflicts.add(decoded)
        try:
            conflicts.raise_a_mixture(f"topic {records.topic}", self._settings, self.second_look([records]))
        except MixedSignals as mixture:
            say_once(f"{mixture} {as_it_is(self._settings)}", about=f"{records.topic} mixes", level=logging.WARNING)

    def _reader_of(self, settings: InputSettings, roles: dict[str, Role]) -> Reader:
        from_record = {"device_id": self._settings.id_from_key, "time": self._settings.time_from_record}
        roles = {name: role for name, role in roles.items() if not from_record.get(name)}
        return with_schemas(settings, roles, self._dialect(settings, roles))

    def _cells(self, reader: Reader, records: Records) -> Cells:
        messages = _as_binary(records.values)
        prefix = f"{records.topic}, partition {records.partition}, offset "
        origins = Origins(prefix, records.offsets, messages, np.arange(len(messages)), records.timestamps)
        cells, owners = reader(messages, origins, records.headers)
        columns = dict(cells.columns)
        if self._settings.id_from_key:
            # A key is copied for each reading of its message.
            columns["device_id"] = take(shortened(_as_binary(records.keys), PAYLOAD_BYTES), owners)
        if self._settings.time_from_record:
            columns["time"] = record_times(records.timestamps[owners])
        return replace(cells, columns=columns)


def first_messages(batches: Sequence[Records], settings: InputSettings) -> list[bytes | None]:
    texts = as_json_texts(settings, (records[:ROWS] for records in batches[:16]))
    return as_json(pa.array(texts, pa.binary()), settings)[0].to_pylist()


def _as_binary(column: pa.Array) -> pa.Array:
    return column if column.type == pa.binary() else column.cast(pa.binary())
