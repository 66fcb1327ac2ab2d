"""Work that is repeated beside a running stream."""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from ..connectors.store.upkeep import tidy
from .cluster.context import ProcessContext
from .runtime.interruption import Interruption

_log = logging.getLogger(__name__)


class Upkeep:
    """Of one signal's folder."""

    def __init__(self, member: ProcessContext, interruption: Interruption) -> None:
        self._member, self._interruption = member, interruption
        self._reported: set[str] = set()
        self._turn = threading.Lock()

    def __call__(self, hurried: bool = False) -> None:
        """A run's last upkeep waits for one that is under way. It would otherwise be skipped, and leave days unaged."""
        with self._turn:
            self._tidy(hurried)

    def _tidy(self, hurried: bool) -> None:
        member = self._member
        if revision := member.folder.progress().fleet_revision:
            member.plan.fleet.forget_before(revision)
        keep, should_stop = member.stream.keep, self._interruption.__bool__
        done = tidy(
            member.folder,
            keep=keep,
            ages=member.settings,
            thorough=False,
            # Somebody waits for the end of a drain, and merging its large files would be a seventh of the work.
            hurried=hurried or member.stream.drain,
            patience=2,
            should_stop=should_stop,
        )
        for damage in set(map(str, done.damage)) - self._reported:
            _log.error("%s", damage)
            self._reported.add(damage)


@contextmanager
def repeating(seconds: float, chores: Sequence[Callable[[], None]]) -> Iterator[None]:
    """A chore that fails is reported and tried again; it never stops the flow."""
    ended = threading.Event()

    def repeat() -> None:
        last_problems: dict[int, str] = {}
        while not ended.wait(seconds):
            for number, chore in enumerate(chores):
                try:
                    if not ended.is_set():
                        chore()
                except Exception as error:
                    if str(error) != last_problems.get(number):
                        _log.error("Upkeep failed, and will be tried again: %s", error)
                    last_problems[number] = str(error)

    thread = threading.Thread(target=repeat, name="spacefluid-chore", daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join(0.5)
