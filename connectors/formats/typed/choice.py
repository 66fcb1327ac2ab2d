"""Loads the readers of Avro and Protobuf only where the settings ask for them."""

import logging
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pyarrow as pa

from ....sampler.readings.batches import Cells, Origins
from ....sampler.readings.buffers import Indices
from ....sampler.readings.notes import say_once
from ....schemas.broker import OutputSettings, RegistrySettings
from ....schemas.inputs import InputSettings
from ....schemas.records import Records
from ...schema_registry import require_extra
from ..roles import Role

# Takes messages, their origins and their records' headers. Gives cells, and the message that each row came from.
Reader = Callable[[pa.Array, Origins, Mapping[str, pa.Array]], tuple[Cells, Indices]]


def with_schemas(settings: InputSettings, roles: dict[str, Role], json_cells: Any) -> Reader:
    """This reader of messages, or one that stands before it if the settings name schemas."""
    if catalogue := _catalogue(settings):
        from .cells import TypedCells

        return TypedCells(catalogue, settings, roles, json_cells).from_messages

    def as_json(messages: pa.Array, origins: Origins, headers: Mapping[str, pa.Array]) -> tuple[Cells, Indices]:
        cells, owners = json_cells.from_messages(messages, origins)
        if headers and cells.faults:
            warning = "Some records name a schema in their headers. Avro and Protobuf need --schema-registry."
            say_once(warning, level=logging.WARNING)
        return cells, owners

    return as_json


def as_json_texts(settings: InputSettings, batches: Iterable[Records]) -> list[bytes | None]:
    if catalogue := _catalogue(settings):
        from .cells import readable

        return [text for one in batches for text in readable(catalogue, one.values.cast(pa.binary()), one.headers)]
    return [text for one in batches for text in one.values.cast(pa.binary()).to_pylist()]


def _catalogue(settings: InputSettings) -> Any:
    if not isinstance(settings, RegistrySettings) or not (settings.schema_file or settings.schema_registry):
        return None
    require_extra("--schema-file" if settings.schema_file else "--schema-registry")
    from .catalogue import Catalogue

    # The service waits for its registry, whereas `inspect` says at once that it is away.
    return Catalogue(settings, patient=isinstance(settings, OutputSettings))
