"""Only a check, which comes before pip blames bytewax. The package is described in pyproject.toml."""

import sys

if sys.version_info >= (3, 13):
    sys.exit(
        f"spacefluid needs Python 3.11 or 3.12, because bytewax has no build for {sys.version.split()[0]}.\n"
        "Use `uv tool install --python 3.12 .`, or an environment made with `python3.12 -m venv .venv`."
    )

from setuptools import setup

setup()
