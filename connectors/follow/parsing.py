"""Anyone may write to a topic, so a message that is not ours is passed over."""

import logging
from functools import cache
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from ..schema_registry import has_extra, is_framed

Message = TypeVar("Message", bound=BaseModel)


def parse(model: type[Message], value: bytes | None, topic: str | None = None) -> Message | None:
    """With a topic's name, the first stray message in it gets a warning."""
    try:
        if value and is_framed(value) and has_extra():
            from ..kafka.outputs.avro_samples import sample_fields

            return model.model_validate(sample_fields(value))
        return None if value is None else model.model_validate_json(value)
    except ValidationError:
        if topic:
            hint = " in JSON (Avro needs: pip install 'spacefluid[registry]')" if is_framed(value) else ""
            pass_over(topic, model.__name__ + ("" if has_extra() else hint))
        return None


@cache
def pass_over(topic: str, expected: str) -> None:
    logging.getLogger(__name__).warning("%s holds messages that are no %s; they are passed over.", topic, expected)
