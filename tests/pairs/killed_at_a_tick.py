"""The program, killed as it is about to publish its first ticks."""

import os
import signal
import sys

from spacefluid.cli import main


def kill(event, arguments):
    if event == "os.rename" and "/staging/" in str(arguments[0]) and "/ticks/" in str(arguments[1]):
        os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    sys.addaudithook(kill)
    main()
