"""Installs the package as users get it: built from its sources alone, and far from the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
UV = [sys.executable, "-m", "uv", "--quiet"]


def attempt(*command, cwd):
    dropped = "PYTHONPATH", "VIRTUAL_ENV", "PYTHONDONTWRITEBYTECODE", "MAKEFLAGS"
    environment = {name: value for name, value in os.environ.items() if name not in dropped}
    return subprocess.run(list(map(str, command)), cwd=cwd, env=environment, capture_output=True, text=True)


def run(*command, cwd):
    done = attempt(*command, cwd=cwd)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def copy_sources(copy):
    """What .dockerignore lets into an image, so that this tests that list too."""
    copy.mkdir()
    for name in (line[1:] for line in (ROOT / ".dockerignore").read_text().splitlines() if line.startswith("!")):
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(ROOT / name, copy)
    return copy


def install(home, *arguments):
    """Into a new environment, whose bin folder this returns."""
    run(*UV, "venv", "--python", sys.executable, home / "venv", cwd=home.parent)
    run(*UV, "pip", "install", "--python", "venv", *arguments, cwd=home)
    return home / "venv" / "bin"
