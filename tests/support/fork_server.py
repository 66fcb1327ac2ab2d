"""Loads the program once, then forks a run of it for each request on the socket that is its standard input."""

import gc
import importlib
import json
import os
import runpy
import signal
import socket
import sys
import time
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).parents[2]
FOLDERS = ("cli", "connectors", "field", "flows", "lab", "sampler", "schemas", "sql", "viewer")


def preload():
    # As the program does before it loads numpy. OpenBLAS's threads would not survive a fork.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.disable()
    for folder in FOLDERS:
        for file in sorted((ROOT / folder).rglob("[!_]*.py")):
            # A broken module must fail only the commands that import it.
            with suppress(Exception):
                importlib.import_module(".".join(["spacefluid", *file.relative_to(ROOT).with_suffix("").parts]))
    import pyarrow
    import typer.rich_utils  # noqa: F401

    # Arrow would load pandas on first use.
    pyarrow.array([0])
    gc.freeze()
    gc.enable()


def serve():
    """Returns only in a run's process, with its request."""
    requests = socket.socket(fileno=os.dup(0))
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        _, descriptors, _, _ = socket.recv_fds(requests, 1, 4)
        if not descriptors:
            os._exit(0)
        if not os.fork():
            requests.close()
            return fork_and_report(*descriptors)
        for descriptor in descriptors:
            os.close(descriptor)


def fork_and_report(caller, *streams):
    """This process stays behind, to tell the caller the run's process id and then its exit status."""
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    with socket.socket(fileno=caller) as connection, connection.makefile() as lines:
        request = json.loads(lines.readline())
        if pid := os.fork():
            with suppress(OSError):
                connection.sendall(b"%d\n" % pid)
                connection.sendall(b"%d\n" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
            os._exit(0)
    for number, descriptor in enumerate(streams):
        os.dup2(descriptor, number)
        os.close(descriptor)
    return request


def become(command, environment, folder):
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    time.tzset()
    sys.argv[:] = command
    runpy.run_path(command[0], run_name="__main__")


if __name__ == "__main__":
    preload()
    become(**serve())
