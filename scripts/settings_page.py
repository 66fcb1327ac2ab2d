"""Writes docs/settings.md from the settings model and the commands. A test fails when the page is out of date."""

import inspect
from collections import defaultdict
from importlib import import_module
from pathlib import Path
from typing import Any, get_args

from typer.main import get_command

from spacefluid.cli.app import build_app
from spacefluid.cli.config import key_of
from spacefluid.cli.flags import grouped_fields, metavar, shown_default

PAGE = Path(__file__).parents[1] / "docs" / "settings.md"

INTRODUCTION = """\
# Settings

<!-- Written by scripts/settings_page.py from the settings model and the commands. -->

This page lists every flag of every command. Most flags are [settings](#settings-by-group), which several commands
share. The rest belong to [one command](#commands) and can be given only on its command line. Every command also takes
`--help`, and `spacefluid --version` prints the version.

You can give a setting as a flag, as an environment variable or as a key in a TOML file. A flag overrides a variable,
and both override the file.

| As | Example |
|---|---|
| A flag | `--max-ahead 10m` |
| A variable | `SPACEFLUID_MAX_AHEAD=10m`. A setting that can be repeated takes one value a line |
| A key in the file that `--config` or `SPACEFLUID_CONFIG` names | `max_ahead = "10m"`, or `max-ahead` |

```toml
devices = "devices.csv"
out = "history"
tick = "5m"
tolerance = 8
brokers = "127.0.0.1:9092"
topic = "speeds"
```

Paths in the file are relative to the file, and in any path a leading `~` is the home folder. One file can serve several
commands: each takes the settings that it has, and a key that no command has is an error. A duration is a number with
`ms`, `s`, `m`, `h`, `d` or `w`.

The exit status is 0 when the work is done, 1 when it failed, and 2 for a wrong setting or input file.
[Operations](operations.md#refusals) lists the settings that cannot change once a folder has history.
"""


def command_named(name: str) -> Any:
    program: Any = get_command(build_app(name))
    return program.commands[name]


def command_names() -> list[str]:
    program: Any = get_command(build_app())
    return list(program.commands)


def page() -> str:
    groups: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    sections = []
    for name in command_names():
        declared = inspect.signature(getattr(import_module(f"spacefluid.cli.commands.{name}"), name)).parameters
        titles: dict[str, None] = {}
        for title, key, field in grouped_fields(declared["settings"].annotation) if "settings" in declared else ():
            flag = f"--{key_of(key, field).replace('_', '-')} {metavar(field)}"
            groups[title][_cells(flag, shown_default(field), field.description)].append(name)
            titles[title] = None
        sections.append(_command_section(name, set(declared), list(titles)))
    settings = [
        f"### {title}\n\n| Flag | Default | Meaning | Commands |\n|---|---|---|---|\n"
        + "".join(f"| {row} | {', '.join(names)} |\n" for row, names in rows.items())
        for title, rows in groups.items()
    ]
    return "\n".join([INTRODUCTION, "## Settings by group\n", *settings, "## Commands\n", *sections])


def _command_section(name: str, declared: set[str], titles: list[str]) -> str:
    command = command_named(name)
    lines = [f"### `spacefluid {name}`", "", " ".join(command.help.split())]
    if titles:
        links = ", ".join(f"[{title}](#{title.lower().replace(' ', '-')})" for title in titles)
        lines += ["", f"It takes `--config` and settings from these groups: {links}."]
    if rows := [f"| {_own_cells(parameter)} |" for parameter in command.params if parameter.name in declared]:
        lines += ["", "| Argument or flag | Default | Meaning |", "|---|---|---|", *rows]
    return "\n".join(lines) + "\n"


def _own_cells(parameter: Any) -> str:
    unset = parameter.default is None or parameter.default is False
    default = "required" if parameter.required else "" if unset else str(parameter.default)
    if not parameter.opts[0].startswith("-"):
        return _cells(parameter.metavar, default, parameter.help)
    choices = [choice for choice in get_args(parameter.type_descriptor.annotation) if isinstance(choice, str)]
    value = "" if parameter.is_flag else parameter.metavar or "|".join(choices) or "VALUE"
    return _cells(f"{', '.join(parameter.opts + parameter.secondary_opts)} {value}", default, parameter.help)


def _cells(flag: str, default: str, meaning: str | None) -> str:
    cells = f"`{flag.strip()}`", default, (meaning or "").replace("<", "&lt;")
    return " | ".join(cell.replace("|", "\\|") for cell in cells)


if __name__ == "__main__":
    PAGE.write_text(page())
