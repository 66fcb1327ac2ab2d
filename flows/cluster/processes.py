"""Forms a bytewax cluster: starts the other processes on this machine, and lets any process wait for the first."""

import os
import pickle
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from ...connectors.store.folder import remove
from ...schemas.errors import SpacefluidError
from ...schemas.settings import ReplaySettings
from ..runtime.interruption import Interruption, interruptible
from .context import ProcessContext
from .roll_call import PeerLost

# The collector's threshold is that of cli/app.py.
_START = f"""import gc; gc.set_threshold(50_000)
from spacefluid.flows.runtime.memory import keep_pandas_out; keep_pandas_out()
from {__name__} import _serve; _serve()"""
# The work of a process other than the first.
Follow = Callable[[ProcessContext, Interruption], None]


@contextmanager
def local_addresses(settings: ReplaySettings) -> Iterator[tuple[str, ...]]:
    """A port for each process. They stay bound, or an outgoing connection could get one before its process listens."""
    count = settings.processes if settings.processes > 1 else 0
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.socket()) for _ in range(count)]
        for held in sockets:
            held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            held.bind(("127.0.0.1", 0))
        addresses = tuple(f"127.0.0.1:{held.getsockname()[1]}" for held in sockets)
        # Only Linux lets a server listen on a port that is held in this way.
        if sys.platform != "linux":
            stack.close()
        yield addresses


@contextmanager
def leading(process: ProcessContext) -> Iterator[None]:
    """Tell the others that the folder is ready for them, for as long as this lasts."""
    process.control_folder.mkdir(exist_ok=True)
    for stale in process.control_folder.iterdir():
        remove(stale)
    with process.folder.lock("ready"):
        yield


def wait_for_first(
    process: ProcessContext, interruption: Interruption, meanwhile: Callable[[], None] = lambda: None
) -> bool:
    process.roll_call.hold_port()
    while not interruption:
        process.roll_call.answer_probes()
        if (process.folder.state / "ready.lock").exists():
            with process.folder.lock("ready", shared=True, wait=False) as had:
                if not had:
                    return True
        meanwhile()
        time.sleep(0.05)
    return False


def leave_logging() -> None:
    """The default `start_logging`. It is pickled for other processes, which a lambda cannot be."""


class LocalProcesses:
    """The processes that --processes adds. They end when this one does, however it ends."""

    def __init__(self, process: ProcessContext, follow: Follow, start_logging: Callable[[], None]) -> None:
        self._children: list[subprocess.Popen[bytes]] = []
        for number in range(1, process.settings.processes):
            command = [sys.executable, "-P", "-c", _START]
            child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
            self._children.append(child)
            # Through a pipe, since settings may hold a password and command lines are public.
            place = number, process.addresses, process.signals
            pickle.dump((follow, start_logging, process.settings, *place), child.stdin)  # pyright: ignore[reportArgumentType]

    def __enter__(self) -> "LocalProcesses":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        """None is killed here: that would make the threads of an abandoned flow panic in our last moments."""
        if error is None or isinstance(error, PeerLost):
            self.wait()
        if isinstance(error, PeerLost):
            self.check()

    def kill(self) -> None:
        """Only before a flow has started."""
        for child in self._children:
            child.kill()
            child.wait()

    def wait(self) -> None:
        """Give them a moment to end."""
        for child in self._children:
            with suppress(subprocess.TimeoutExpired):
                child.wait(1 / len(self._children))

    def check(self) -> None:
        """Raise what made a process fail."""
        for number, child in enumerate(self._children, 1):
            if child.poll() and child.stdout and not child.stdout.closed:
                said = child.stdout.read()
                cause = f"Process {number} ended with status {child.returncode}. Nothing is lost: start again."
                raise pickle.loads(said) if said else SpacefluidError(cause)


def _serve() -> None:
    follow, start_logging, settings, number, *place = pickle.load(sys.stdin.buffer)

    def end_with_parent() -> None:
        os.read(0, 1)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    start_logging()
    status = 0
    with interruptible() as interruption:
        try:
            follow(ProcessContext(settings, number, *place), interruption)
        except Exception as error:
            known = isinstance(error, SpacefluidError | OSError)
            with suppress(OSError):
                os.write(1, pickle.dumps(error if known else SpacefluidError(f"Process {number} failed: {error!r}")))
            status = 1
        os._exit(status)
