"""What all groups of settings have in common."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ConfigDict


class SettingsGroup(BaseModel):
    """Each field is a flag, a TOML key and a SPACEFLUID_* variable. A group's `title` heads its flags in --help."""

    # Validators are built on first use, which keeps --help quick.
    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        defer_build=True,
        validate_by_name=True,
        hide_input_in_errors=True,
    )


@dataclass(frozen=True)
class Shown:
    """Annotates a field with the word that stands for its value in --help, such as FIELD=VALUE."""

    metavar: str


def as_list(given: Any) -> Any:
    """Let one value stand for a list of one, as it does in a variable or a TOML file."""
    return given if isinstance(given, list | tuple) else [given]


def expanded(given: str | os.PathLike[str]) -> Path:
    """A leading ~ or ~USER is that home folder, as it is to Arrow. With no such user, it is part of the name."""
    return Path(os.path.expanduser(given))  # noqa: PTH111 (Path's own raises on an unknown user)
