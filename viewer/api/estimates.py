"""Lends a request's reader to `spacefluid.field`, and keeps what that has learned for the next request."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from ...sampler.field.trials import LEVEL
from ...schemas.errors import InputError
from .reader import Reader, Refusal

if TYPE_CHECKING:
    from ...field.estimator import Estimator

Level = Annotated[float, Field(gt=0, lt=1, description="The share of true values that `low` to `high` should hold.")]
Reason = Annotated[Literal["too_far", "too_little_history"] | None, Field(description="Why there is no estimate.")]


@contextmanager
def estimating(reader: Reader, level: float = LEVEL) -> Iterator["Estimator"]:
    # It loads numba, which a server that is never asked for an estimate can do without.
    from ...field.estimator import Estimator, Windows

    windows = reader.keep("field", Windows)
    try:
        yield Estimator(reader.connection, reader.folder, reader.ticks, level, lambda *_: reader.check_time(), windows)
    except InputError as error:
        raise Refusal(400, str(error)) from None
