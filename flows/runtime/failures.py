"""Carries a step's exception to the thread that started the flow.

bytewax turns an exception into a panic, which buries the cause, loses it in a cluster and may hang the other workers.
So none reaches bytewax: the failed worker stands still, which keeps its epoch from committing, and the process exits.
"""

import queue
import threading
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

failures: queue.SimpleQueue[BaseException] = queue.SimpleQueue()
# Set once bytewax has failed. Its other workers may live on, and Python does not list their threads.
workers_abandoned = threading.Event()


def guarded(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        try:
            return function(*arguments, **keywords)
        except StopIteration:
            raise
        except Exception as error:
            failures.put(error)
            threading.Event().wait()
            raise

    return call
