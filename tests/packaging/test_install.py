"""The package as users get it: built from its sources alone, and installed far from the checkout."""

import os
import shutil
import socket
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from support.service import ids, rows, waves, write_devices, write_readings

ROOT = Path(__file__).parents[2]
UV = [sys.executable, "-m", "uv", "--quiet"]

pytestmark = [pytest.mark.timeout(900), pytest.mark.slow]


def run(*command, cwd):
    dropped = "PYTHONPATH", "VIRTUAL_ENV", "PYTHONDONTWRITEBYTECODE"
    environment = {name: value for name, value in os.environ.items() if name not in dropped}
    done = subprocess.run(list(map(str, command)), cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def sources(tmp_path):
    """What .dockerignore lets into an image, so that this tests that list too."""
    copy = tmp_path / "sources"
    copy.mkdir()
    for name in (line[1:] for line in (ROOT / ".dockerignore").read_text().splitlines() if line.startswith("!")):
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(ROOT / name, copy)
    return copy


def as_wheel(sources):
    files = [str(file.relative_to(sources)) for file in sources.glob("*/**/*") if file.is_file()]
    wanted = {f"spacefluid/{name.removeprefix('package/')}" for name in files}
    run(*UV, "build", "--wheel", "--python", sys.executable, "--out-dir", sources.parent, cwd=sources)
    (wheel,) = sources.parent.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        # Every file of every folder, and no top-level name but ours.
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == wanted
    return wheel


def as_git_url(sources):
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for arguments in (["init"], ["add", "."], ["commit", "-m", "Release"]):
        run(*git, *arguments, cwd=sources)
    return f"git+{sources.as_uri()}"


@pytest.mark.parametrize("package", [as_wheel, as_git_url])
def test_demo_and_replay_work_outside_the_checkout(tmp_path, sources, package):
    home = tmp_path / "elsewhere"
    home.mkdir()
    run(*UV, "venv", "--python", sys.executable, "venv", cwd=home)
    pins = ["--constraint", ROOT / "constraints.txt"]
    run(*UV, "pip", "install", "--python", "venv", *pins, package(sources), cwd=home)
    shutil.rmtree(sources)
    program = home / "venv" / "bin" / "spacefluid"

    run(program, "demo", "--out", "demo", cwd=home)
    assert "The promise holds" in run(program, "check", "demo", cwd=home)

    write_devices(home / "devices.csv", ids(12))
    write_readings(home / "readings.csv", waves(ids(12), range(5)))
    flags = "--devices devices.csv --tick 1m --tolerance 5 --out out"
    run(program, "replay", "readings.csv", *flags.split(), cwd=home)
    assert len(rows(home / "out", "assignments")) == 60

    with socket.create_server(("127.0.0.1", 0)) as held:
        flags = f"--brokers 127.0.0.1:{held.getsockname()[1]} --topic readings --client confluent"
        refused = subprocess.run([program, "follow", *flags.split()], capture_output=True, text=True)
    assert refused.returncode == 2
    assert "pip install confluent-kafka" in refused.stderr
