"""Decodes Kafka messages."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from ...sampler.readings.batches import Decoded, Origins, record_times
from ...sampler.readings.buffers import shortened, take
from ...sampler.readings.validate import Validator, conventions_of
from ...schemas.errors import InputError
from ...schemas.inputs import InputSettings
from ...schemas.limits import PAYLOAD_BYTES
from ...schemas.records import Records
from ..formats.registry import FORMATS
from ..formats.roles import reading_roles


class MessageDecoder:
    """What becomes of a message depends on it and the settings alone, never on its batch. Use one per thread."""

    def __init__(self, settings: InputSettings) -> None:
        found = next((form for form in FORMATS if form.messages and settings.format in form.flags), None)
        if found is None:
            raise InputError(f"--format {settings.format} is for files; Kafka messages are json or senml.")
        self._settings = settings
        roles = reading_roles(settings)
        if settings.id_from_key:
            del roles["device_id"]
        if settings.time_from_record:
            del roles["time"]
        self._reader = found.messages(settings, roles)
        self._validator = Validator(settings, conventions_of(settings, has_numbers=True))

    def decode(self, records: Records) -> Decoded:
        messages = _as_binary(records.values)
        prefix = f"{records.topic}, partition {records.partition}, offset "
        origins = Origins(prefix, records.offsets, messages, np.arange(len(messages)), records.timestamps)
        cells, owners = self._reader.from_messages(messages, origins)
        columns = dict(cells.columns)
        if self._settings.id_from_key:
            # A key is copied for each reading of its message.
            columns["device_id"] = take(shortened(_as_binary(records.keys), PAYLOAD_BYTES), owners)
        if self._settings.time_from_record:
            columns["time"] = record_times(records.timestamps[owners])
        decoded = self._validator.decide(replace(cells, columns=columns))
        self._validator.warn_of_doubt(records.topic)
        return decoded


def _as_binary(column: pa.Array) -> pa.Array:
    return column if column.type == pa.binary() else column.cast(pa.binary())
