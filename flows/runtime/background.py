"""Slow work before a flow starts, done where it delays neither a stop nor word of another failure."""

import queue
import threading
from collections.abc import Callable, Generator
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from contextlib import closing, suppress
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


def worked_ahead(items: Generator[Result, None, None], most: int = 2) -> Generator[Result, None, None]:
    """The items, which another thread makes while the caller works on earlier ones. Closing this ends that thread."""
    ready: queue.Queue[list[Result]] = queue.Queue(most)
    closed = threading.Event()

    def offer(item: list[Result]) -> bool:
        while not closed.is_set():
            with suppress(queue.Full):
                ready.put(item, timeout=0.05)
                return True
        return False

    def make() -> None:
        try:
            with closing(items):
                all(offer([item]) for item in items)
        finally:
            offer([])

    making = in_background(make)
    try:
        while some := ready.get():
            yield some.pop()
        making.result()
    finally:
        closed.set()
        wait([making])


def all_done(interruption: Interruption, *futures: Future[Any]) -> bool:
    """Raises the first failure as soon as it happens. False if a stop is asked for."""
    while not interruption:
        done, pending = wait(futures, 0.05, FIRST_EXCEPTION)
        for future in done:
            future.result()
        if not pending:
            return not interruption
    return False
