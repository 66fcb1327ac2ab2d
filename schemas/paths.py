"""Paths as people write them where no shell has read them: in a variable, a file, `--out=~/x` or a notebook."""

import os
from pathlib import Path


def expanded(given: str | os.PathLike[str]) -> Path:
    """A leading ~ or ~USER is that home folder, as it is to Arrow. With no such user, it is part of the name."""
    return Path(os.path.expanduser(given))  # noqa: PTH111 (Path's own raises on an unknown user)
