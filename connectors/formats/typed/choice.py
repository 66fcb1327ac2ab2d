"""Loads the readers of Avro and Protobuf only where the settings ask for them."""

from typing import Any

import pyarrow as pa

from ....schemas.broker import OutputSettings, RegistrySettings
from ....schemas.inputs import InputSettings
from ...schema_registry import require_extra
from ..roles import Role


def with_schemas(settings: InputSettings, roles: dict[str, Role], json_cells: Any) -> Any:
    """This reader of messages, or one that stands before it if the settings name schemas."""
    if catalogue := _catalogue(settings):
        from .cells import TypedCells

        return TypedCells(catalogue, settings, roles, json_cells)
    return json_cells


def as_json_texts(settings: InputSettings, messages: list[bytes | None]) -> list[bytes | None]:
    if catalogue := _catalogue(settings):
        from .cells import readable

        return readable(catalogue, pa.array(messages, pa.binary()))
    return messages


def _catalogue(settings: InputSettings) -> Any:
    if not isinstance(settings, RegistrySettings) or not (settings.schema_file or settings.schema_registry):
        return None
    require_extra("--schema-file" if settings.schema_file else "--schema-registry")
    from .catalogue import Catalogue

    # The service waits for its registry, whereas `inspect` says at once that it is away.
    return Catalogue(settings, patient=isinstance(settings, OutputSettings))
