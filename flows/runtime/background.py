"""Slow work before a flow starts, done where it delays neither a stop nor word of another failure."""

import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from typing import Any, TypeVar

from .interruption import Interruption

Result = TypeVar("Result")


def in_background(work: Callable[..., Result], *arguments: Any) -> Future[Result]:
    """On a thread that does not keep the process from exiting, as an executor's would."""
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(work(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="spacefluid-preparing", daemon=True).start()
    return future


def all_done(interruption: Interruption, *futures: Future[Any]) -> bool:
    """Raises the first failure as soon as it happens. False if a stop is asked for."""
    while not interruption:
        done, pending = wait(futures, 0.05, FIRST_EXCEPTION)
        for future in done:
            future.result()
        if not pending:
            return not interruption
    return False
