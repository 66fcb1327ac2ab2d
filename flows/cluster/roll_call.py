"""Lets the processes of a cluster know of each other through the shared folder, since bytewax tells them nothing.

Each holds a lock while it lives, and rewrites a card that says how it is. bytewax starts only when all are there, agree
and can reach each other. Until then each port is held by a listener that does nothing, since bytewax's own would take
a readiness probe for a process.
"""

import logging
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from ...connectors.store.folder import FORMAT_VERSION, Folder
from ...schemas.errors import InputError, SpacefluidError
from ...schemas.settings import split_address

_SECONDS_BETWEEN_LOOKS = 0.02
_SECONDS_BETWEEN_BEATS = 0.5
_SECONDS_BEFORE_SAYING = 2
_SECONDS_OF_SILENCE = 10
_SECONDS_FOR_LAST_WORDS = 3
_SECONDS_TO_FOLLOW = 5

_log = logging.getLogger(__name__)

# A process has seen all the others, then has given up its port, and last ends in one of three ways.
Stage = Literal["waiting", "checked", "running", "stopped", "failed", "orphaned"]


class PeerLost(SpacefluidError):
    """Another process of the cluster has gone."""


class Card(BaseModel):
    format_version: int = FORMAT_VERSION
    # Processes send each other pickles of our classes, so they must be of one version.
    version: str = "an earlier version"
    addresses: tuple[str, ...]
    workers: int
    stage: Stage = "waiting"
    beat: int = 0
    # What ails a running process, or what ended a failed one.
    trouble: str | None = None


class RollCall:
    def __init__(self, folder: Folder, cards: Path, number: int, addresses: tuple[str, ...], workers: int) -> None:
        self._folder, self._cards, self._number = folder, cards, number
        self._card = Card(
            version=metadata.version("spacefluid") if addresses else "", addresses=addresses, workers=workers
        )
        self._others = [other for other in range(len(addresses)) if other != number]
        self._listener: socket.socket | None = None
        self._lost_at: float | None = None
        self._writing = threading.Lock()
        # The last beat of each other process, and when it was first seen here. Clocks of two machines are not compared.
        self._heard: dict[int, tuple[int, float]] = {}

    def hold_port(self) -> None:
        if self._others and not self._listener:
            host, port = split_address(address := self._card.addresses[self._number])
            try:
                family = socket.AF_INET6 if ":" in host else socket.AF_INET
                self._listener = socket.create_server((host, port), family=family)
            except OSError as error:
                cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
                raise SpacefluidError(f"This process cannot listen on {address}: {cause}; check --addresses.") from None
            self._listener.setblocking(False)

    def answer_probes(self) -> None:
        with suppress(OSError):
            while self._listener:
                self._listener.accept()[0].close()

    @contextmanager
    def attending(self, trouble: Callable[[], str | None]) -> Iterator[None]:
        """The card tells the others how this ends."""
        with ExitStack() as stack:
            if self._others:
                self.hold_port()
                self._take_number(stack)
                stack.callback((done := threading.Event()).set)
                self._write()
                threading.Thread(target=self._beat, args=[done, trouble], name="roll-call", daemon=True).start()
            try:
                yield
            except Exception as error:
                self._write(stage="orphaned" if isinstance(error, PeerLost) else "failed", trouble=str(error))
                raise
            self._write(stage="stopped")

    def gather(self, goes_on: Callable[[], bool]) -> bool:
        """Wait until bytewax may start. False as soon as `goes_on` is."""
        if not self._until(self._missing, goes_on):
            return False
        self._write(stage="checked")
        if not self._until(lambda: self._behind("waiting"), goes_on):
            return False
        if self._listener:
            self._listener.close()
        self._write(stage="running")
        return self._until(lambda: self._behind("waiting", "checked"), goes_on)

    def problems(self) -> list[str]:
        """What is wrong with the others. Ask often, since silence is counted from the last change that was seen."""
        found, now = [], time.monotonic()
        for other in self._others if self._card.stage == "running" else ():
            if card := self._read(other):
                if self._heard.get(other, (None,))[0] != card.beat:
                    self._heard[other] = card.beat, now
                if now - self._heard[other][1] > _SECONDS_OF_SILENCE:
                    found.append(f"{self._name(other)} does not answer, and the others wait for it")
                elif card.stage == "running" and card.trouble:
                    found.append(f"{self._name(other)}: {card.trouble}")
        return found

    def check(self) -> None:
        """Raise a loss that bytewax is slow to notice. At a normal end, all processes go within a moment."""
        if self._lost_at is None:
            self._lost_at = time.monotonic() if self.loss(0) else None
        elif time.monotonic() - self._lost_at > _SECONDS_TO_FOLLOW and (lost := self.loss(0)):
            raise lost

    def loss(self, patience: float = _SECONDS_FOR_LAST_WORDS) -> PeerLost | None:
        """Which process has ended first, and why. Its connections may break before it can say."""
        deadline = time.monotonic() + patience
        while self._others:
            for other in self._others:
                if cause := self._why_gone(other):
                    return PeerLost(f"{self._name(other).replace('p', 'P', 1)} {cause}")
            if time.monotonic() >= deadline:
                break
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        return None

    def _why_gone(self, other: int) -> str | None:
        is_alive, card = self._is_alive(other), self._read(other)
        if card and card.stage == "failed":
            return f"has failed: {card.trouble}"
        if card and card.stage == "stopped":
            return "has stopped. Nothing is lost: start them all again."
        if not is_alive and not (card and card.stage == "orphaned"):
            return "was killed, or its machine went down. Nothing is lost: start them all again."
        return None

    def _until(self, awaited: Callable[[], str | None], goes_on: Callable[[], bool]) -> bool:
        said, began = None, time.monotonic()
        while goes_on():
            self.answer_probes()
            if (why := awaited()) is None:
                return True
            if why != said and time.monotonic() - began > _SECONDS_BEFORE_SAYING:
                _log.info("%s", said := why)
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        return False

    def _missing(self) -> str | None:
        if self._number and (first := self._read(0)):
            if (ours := self._card.version) != first.version:
                raise InputError(f"This is spacefluid {ours}, but process 0 has {first.version}; give all one version.")
            for name in "addresses", "workers":
                if (ours := getattr(self._card, name)) != (theirs := getattr(first, name)):
                    ours, theirs = (each if name == "workers" else ",".join(each) for each in (ours, theirs))
                    raise InputError(f"--{name} is {ours} here, but {theirs} on process 0; give all the same.")
            if lost := self._why_gone(0):
                raise PeerLost(f"Process 0 {lost}")
        for other in self._others:
            if not ((card := self._read(other)) and card.stage in ("waiting", "checked") and self._is_alive(other)):
                refused = f" It gave up: {card.trouble}" if card and card.stage == "failed" else ""
                return f"Waiting for {self._name(other)} to join.{refused}"
            if card.version != self._card.version:
                return f"Waiting for process {other}, which has {card.version}, not spacefluid {self._card.version}."
            if (card.addresses, card.workers) != (self._card.addresses, self._card.workers):
                return f"Waiting for process {other}, which has other --addresses or --workers."
        # bytewax connects to the lower numbers.
        for other in range(self._number):
            try:
                socket.create_connection(split_address(self._card.addresses[other]), 2).close()
            except OSError as error:
                why = error.strerror or "no answer"
                return f"Cannot connect to {self._name(other)}, which is running: {why}. Check --addresses."
        return None

    def _behind(self, *stages: Stage) -> str | None:
        for other in self._others:
            if (card := self._read(other)) is None or card.stage in stages:
                if lost := self.loss(0):
                    raise lost
                return f"Waiting for {self._name(other)} to reach the others; its own log says more."
        return None

    def _take_number(self, stack: ExitStack) -> None:
        """The others hold the lock for a moment whenever they test it."""
        for _ in range(100):
            with ExitStack() as attempt:
                if attempt.enter_context(self._folder.lock(f"process-{self._number}", wait=False)):
                    stack.push(attempt.pop_all())
                    return
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        raise InputError(f"Another process has --process-id {self._number} already.")

    def _is_alive(self, other: int) -> bool:
        with self._folder.lock(f"process-{other}", shared=True, wait=False) as had:
            return not had

    def _name(self, other: int) -> str:
        return f"process {other} at {self._card.addresses[other]}"

    def _beat(self, done: threading.Event, trouble: Callable[[], str | None]) -> None:
        while not done.wait(_SECONDS_BETWEEN_BEATS):
            self._write(beat=self._card.beat + 1, trouble=trouble())

    def _write(self, **changes: object) -> None:
        with self._writing:
            if self._others and self._card.stage not in ("stopped", "failed", "orphaned"):
                self._card = self._card.model_copy(update=changes)
                # A full disk has a message of its own.
                with suppress(OSError):
                    (scratch := self._cards / f"next-card-{self._number}").write_text(self._card.model_dump_json())
                    scratch.replace(self._cards / f"card-{self._number}")

    def _read(self, other: int) -> Card | None:
        try:
            return Card.model_validate_json((self._cards / f"card-{other}").read_bytes())
        except (OSError, ValidationError):
            return None
