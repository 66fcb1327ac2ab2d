"""Collects what bytewax's Rust prints, which would break JSON logs and bury our one line."""

import faulthandler
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO


def text_of(output: IO[bytes]) -> str:
    return os.pread(output.fileno(), 1 << 20, 0).decode(errors="replace")


@contextmanager
def native_output() -> Iterator[IO[bytes]]:
    """Python's own output stays where it was."""
    with tempfile.TemporaryFile() as output:
        streams = sys.stdout, sys.stderr
        for stream in streams:
            stream.flush()
        saved = os.dup(1), os.dup(2)
        with open(saved[0], "w", closefd=False) as stdout, open(saved[1], "w", 1, closefd=False) as stderr:
            # A stream that somebody has already replaced, as a progress bar does, is left to them.
            sys.stdout = stdout if sys.stdout is sys.__stdout__ else sys.stdout
            sys.stderr = stderr if sys.stderr is sys.__stderr__ else sys.stderr
            # A crash in native code must not be silent.
            faulthandler.enable(saved[1])
            os.dup2(output.fileno(), 1)
            os.dup2(output.fileno(), 2)
            try:
                yield output
            finally:
                sys.stdout, sys.stderr = streams
                for descriptor, copy in enumerate(saved, 1):
                    os.dup2(copy, descriptor)
                faulthandler.enable(2)
        for copy in saved:
            os.close(copy)
