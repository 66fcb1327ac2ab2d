"""The real program, killed just before the Nth call of one function: crashing.py MODULE:NAME N ARGUMENTS..."""

import itertools
import os
import pkgutil
import signal
import sys

from spacefluid.cli import main

if __name__ == "__main__":
    target, fatal_call = sys.argv.pop(1), int(sys.argv.pop(1))
    holder_name, _, name = target.replace(":", ".").rpartition(".")
    holder, calls = pkgutil.resolve_name(holder_name), itertools.count(1)
    original = getattr(holder, name)

    def deadly(*arguments, **keywords):
        if next(calls) == fatal_call:
            os.kill(os.getpid(), signal.SIGKILL)
        return original(*arguments, **keywords)

    setattr(holder, name, deadly)
    main()
