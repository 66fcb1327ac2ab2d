"""Writes docs/settings.md from the settings model. A test fails when the page is out of date."""

from itertools import groupby
from pathlib import Path

from spacefluid.cli.config import key_of
from spacefluid.cli.flags import grouped_fields, metavar, shown_default
from spacefluid.schemas.settings import OverwriteSettings, ReplaySettings, Settings

PAGE = Path(__file__).parents[1] / "docs" / "settings.md"

INTRODUCTION = """\
# Settings

<!-- Written by scripts/settings_page.py from the settings model. -->

Every setting is a flag, a key in a TOML file and an environment variable. A flag beats a variable, and both
beat the file.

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

Paths in the file are relative to the file. One file can serve several commands: each takes the settings that it has,
and a key that no command has is an error. A duration is a number with `ms`, `s`, `m`, `h`, `d` or `w`.

Other commands take the groups that concern them, and a few flags of their own: see `spacefluid COMMAND --help`.

The exit status is 0 when the work is done, 1 when it failed, and 2 for a wrong setting or input file.
[Operations](operations.md#refusals) lists the settings that cannot change once a folder has history.
"""


def page() -> str:
    parts = [INTRODUCTION]
    for title, group in groupby(
        [*grouped_fields(Settings), *grouped_fields(OverwriteSettings)], key=lambda entry: entry[0]
    ):
        fields = [(name, field) for _, name, field in group]
        commands = "`replay` and `run`" if fields[0][0] in ReplaySettings.model_fields else "`run`"
        commands = commands if fields[0][0] in Settings.model_fields else "`replay`"
        lines = [f"## {title}", "", f"For {commands}.", "", "| Flag | Default | Meaning |", "|---|---|---|"]
        for name, field in fields:
            flag = f"--{key_of(name, field).replace('_', '-')} {metavar(field)}".strip()
            cells = f"`{flag}`", shown_default(field), (field.description or "").replace("<", "&lt;")
            lines.append("| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |")
        parts.append("\n".join(lines) + "\n")
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page())
