"""Starts the program for tests. A start is a fork of a process that has loaded it, which saves a second or two.

The run is still a process of its own, with real signals, streams and exit status. It is started afresh where a fork
would differ: with variables that libraries read as they load, or with any of Popen's rarer options.
"""

import atexit
import functools
import json
import os
import select
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

PROGRAM = str(Path(sys.executable).with_name("spacefluid"))

# conftest.py sets this, so benchmarks never fork.
forking = False


def start(*arguments, script=None, env=None, **options):
    """Like Popen. `env` adds to the environment, and `script` is a Python file to run in the program's place."""
    command = [str(script or PROGRAM), *map(str, arguments)]
    if _can_fork(env, options) and all(hasattr(options.get(name), "fileno") for name in ("stdout", "stderr")):
        return Forked(command, os.environ | (env or {}), **options)
    return subprocess.Popen(_afresh(command, script), env=os.environ | (env or {}), **options)


def run(*arguments, script=None, env=None, timeout=240, **options):
    """Like subprocess.run, with the output captured as text."""
    if set(options) - {"cwd"} or not _can_fork(env, options):
        command = _afresh([str(script or PROGRAM), *map(str, arguments)], script)
        options = {"capture_output": True, "text": True} | options
        return subprocess.run(command, env=os.environ | (env or {}), timeout=timeout, **options)
    with tempfile.TemporaryFile("a+") as stdout, tempfile.TemporaryFile("a+") as stderr:
        with start(*arguments, script=script, env=env, stdout=stdout, stderr=stderr, **options) as process:
            try:
                process.wait(timeout)
            finally:
                process.kill()
        stdout.seek(0)
        stderr.seek(0)
        return subprocess.CompletedProcess(process.args, process.returncode, stdout.read(), stderr.read())


def _afresh(command, script):
    return [sys.executable, "-P", *command] if script else command


def _can_fork(env, options):
    plain = set(options) <= {"cwd", "stdout", "stderr"} and all(name.startswith("SPACEFLUID_") for name in env or ())
    return forking and plain


class Forked:
    """The part of Popen that needs no pipes."""

    def __init__(self, command, environment, stdout, stderr, cwd=None):
        self.args, self.returncode = command, None
        ours, theirs = socket.socketpair()
        with theirs, Path(os.devnull).open() as stdin:
            socket.send_fds(_server(), [b"?"], [file.fileno() for file in (theirs, stdin, stdout, stderr)])
        request = {"command": command, "environment": environment, "folder": str(Path(cwd or ".").absolute())}
        with ours:
            ours.sendall(json.dumps(request).encode() + b"\n")
            self._answers = ours.makefile("rb", buffering=0)
        self.pid = int(self._answers.readline())

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.wait()

    def wait(self, timeout=None):
        if self.returncode is None:
            if not select.select([self._answers], [], [], timeout)[0]:
                raise subprocess.TimeoutExpired(self.args, timeout)
            with self._answers:
                self.returncode = int(self._answers.readline())
        return self.returncode

    def poll(self):
        with suppress(subprocess.TimeoutExpired):
            return self.wait(0)

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


@functools.cache
def _server():
    """It ends when this process does, however that ends."""
    ours, theirs = socket.socketpair()
    # Python asks as it starts whether its streams can seek, and every run's are files.
    with theirs, tempfile.TemporaryFile("a") as output:
        command = [sys.executable, "-P", Path(__file__).with_name("fork_server.py")]
        server = subprocess.Popen(command, stdin=theirs, stdout=output, stderr=output)
    atexit.register(server.wait)
    atexit.register(ours.close)
    return ours
