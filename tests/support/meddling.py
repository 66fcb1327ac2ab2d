"""The real program, on a machine with the fault that the variable MEDDLE names."""

import atexit
import errno
import os
import signal
import socket
import sys
import time

from spacefluid.cli import main


def firewall():
    def refuse(*_):
        raise OSError(errno.EHOSTUNREACH, "No route to host")

    socket.create_connection = refuse


def version():
    from importlib import metadata

    true_version = metadata.version
    metadata.version = lambda name: "9.9.9" if name == "spacefluid" else true_version(name)


def slow():
    from spacefluid.flows.engines.settled import Settled

    def handle(*_):
        print("In a long step.", file=sys.stderr, flush=True)
        time.sleep(60)

    Settled.divide = handle


def clock():
    """SIGUSR1 sets it back by an hour, and then right again."""
    true_time, error = time.time, [0]
    time.time = lambda: true_time() - error[0]
    signal.signal(signal.SIGUSR1, lambda *_: error.insert(0, 3600 - error[0]))


def teardown():
    """Shutting the interpreter down aborts it, as it does when one of bytewax's own threads asks for the GIL just then.

    bytewax fails as it does when a peer is lost: its call ends, and its other workers may live on.
    """
    from spacefluid.flows.runtime import execution

    def fail(*_, **__):
        raise RuntimeError("timely communication error")

    execution.cli_main = fail
    atexit.register(os.abort)


if __name__ == "__main__":
    globals()[os.environ["MEDDLE"]]()
    main()
