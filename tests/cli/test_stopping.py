"""A stop while the program is still loading its libraries."""

import signal
import subprocess
import sys

import pytest

# Sends itself the signal on the way into an import, which is where a start spends its time.
STOPPED = """
import os, sys
number, module = int(sys.argv.pop(1)), sys.argv.pop(1)
sys.addaudithook(lambda event, facts: event == "import" and facts[0] == module and os.kill(os.getpid(), number))
from spacefluid.cli import main
main()
"""
RUN = ["run", "--brokers", "127.0.0.1:1", "--topic", "t", "--devices", "d.csv", "--tick", "1m", "--tolerance", "1"]


@pytest.mark.parametrize(
    ("number", "module", "arguments", "status"),
    [
        (signal.SIGTERM, "typer", [*RUN, "--out", "out"], 0),
        (signal.SIGINT, "pydantic", [*RUN, "--out", "out"], 0),
        (signal.SIGINT, "pydantic", ["check", "out"], 130),
        (signal.SIGINT, "duckdb", ["check", "out"], 130),
    ],
)
def test_it_ends_without_a_traceback(tmp_path, number, module, arguments, status):
    command = [sys.executable, "-P", "-c", STOPPED, str(int(number)), module, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=120)
    assert (done.returncode, done.stderr.strip(), list(tmp_path.iterdir())) == (status, "", [])
