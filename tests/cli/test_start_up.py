"""What the program loads, and says, before its work begins."""

import os
import subprocess
import sys

import pytest
from support.replays import command
from support.service import ids, waves, write_devices, write_readings

from spacefluid.schemas.errors import InputError


def replay(folder):
    readings = write_readings(folder / "readings.csv", waves(ids(12), range(4)))
    given = "--devices", write_devices(folder / "devices.csv", ids(12)), "--tick", "1m", "--tolerance", 5
    return "replay", readings, *given, "--no-hold", "--overwrite", "--out", folder / "out"


def started(*arguments, **variables):
    """The modules that it imported, and the rest of what it said."""
    line = [sys.executable, "-X", "importtime", "-m", "spacefluid", *map(str, arguments)]
    said = subprocess.run(line, env=os.environ | variables, capture_output=True, text=True, check=True).stderr
    return {line.rpartition("|")[2].strip() for line in said.splitlines() if line.startswith("import time")}, said


def test_help_loads_no_heavy_library():
    modules, _ = started("--help")
    assert "typer" in modules
    assert not modules & {"pydantic", "rich.console", "numpy", "pyarrow"}


def test_only_the_first_run_compiles_and_it_says_so(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
    assert started(*replay(tmp_path), **cache)[1].count("Compiling for this machine") == 1
    # Warming up must ask for the very code that the real ticks need.
    assert len(list(tmp_path.glob("kernels/**/*.nbc"))) == len(list(tmp_path.glob("kernels/**/*.nbi"))) > 0
    modules, said = started(*replay(tmp_path), **cache)
    assert "Compiling" not in said
    assert not modules & {"pandas._libs", "matplotlib"}


def test_a_picture_without_the_extra_gets_the_command_that_installs_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(InputError, match=r"pip install 'spacefluid\[charts\]'"):
        command("tune", *replay(tmp_path)[1:6], "--plot", tmp_path / "sweep.png")


def test_reproduce_writes_its_tables_without_the_extra(tmp_path):
    program = "import sys; sys.modules['matplotlib'] = None; from spacefluid.cli import main; main()"
    line = [sys.executable, "-c", program, "reproduce", "--seeds", "1", "--out", tmp_path]
    assert "spacefluid[charts]" in subprocess.run(line, capture_output=True, text=True, check=True).stdout
    assert {file.name for file in tmp_path.iterdir()} == {"results.csv", "dynamic.csv", "messages.csv"}
