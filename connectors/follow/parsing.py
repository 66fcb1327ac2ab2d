"""Anyone may write to a topic, so a message that is not ours is passed over."""

import logging
from functools import cache
from typing import TypeVar

from pydantic import BaseModel, ValidationError

Message = TypeVar("Message", bound=BaseModel)


def parse(model: type[Message], value: bytes | None, topic: str | None = None) -> Message | None:
    """With a topic's name, the first stray message in it gets a warning."""
    try:
        return None if value is None else model.model_validate_json(value)
    except ValidationError:
        if topic:
            pass_over(topic, model.__name__)
        return None


@cache
def pass_over(topic: str, expected: str) -> None:
    logging.getLogger(__name__).warning("%s holds messages that are no %s; they are passed over.", topic, expected)
