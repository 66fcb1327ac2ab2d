import os
from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from ...flows.runtime.interruption import interruptible
from ...schemas.errors import InputError
from ...schemas.group import expanded
from ...schemas.settings import OverwriteSettings, ReplaySettings
from ..logs import start_logging
from ..progress import show_progress

_STRATEGIES = ("hold", "fewest", "offsets")


def _history_among(readings: list[str]) -> Path | None:
    """Any other folder stands for the files in it."""
    found = [path for path in map(expanded, readings) if os.access(path / "spacefluid.json", os.F_OK)]
    if found and len(readings) > 1:
        raise InputError(f"{found[0]} holds a history, which is replayed alone; give no other readings with it.")
    return found[0] if found else None


class _Settings(OverwriteSettings, ReplaySettings):
    @staticmethod
    def inherited(arguments: dict[str, Any], given: Collection[str]) -> dict[str, tuple[Any, str]]:
        """A folder is replayed with its own settings, except for those given."""
        if (path := _history_among(arguments["readings"])) is None:
            return {}
        from ...connectors.store.folder import Folder
        from ...connectors.store.replacement import finish_if_abandoned

        finish_if_abandoned(Folder(path))
        stored = Folder(path).manifest().settings
        # `hold` is stored as it came out, and must follow the other settings unless it was switched off.
        by_default = stored["metric"] != "band" or stored["engine"] != "settled" or any(map(stored.get, _STRATEGIES))
        skipped = _STRATEGIES if set(given) & set(_STRATEGIES) else ("hold",) if by_default else ()
        skipped += ("forget_after",) if "positions" in given else ()
        kept = {name: value for name, value in stored.items() if value is not None and name not in skipped}
        # The folder holds the rises and the means themselves.
        kept.pop("counter", None)
        kept |= {"aggregate": "mean"} if kept.get("aggregate") == "time-mean" and not kept.get("all_readings") else {}
        return {name: (value, f"{name} in {path}") for name, value in kept.items()}


def replay(
    readings: Annotated[
        list[str], typer.Argument(metavar="READINGS...", help="Files of readings, a glob, or a folder to rebuild.")
    ],
    settings: _Settings,
    signals: Sequence[_Settings] = (),
) -> None:
    logs = partial(start_logging, settings.log_format)
    logs()
    with interruptible() as interruption, show_progress(settings.log_format) as report:
        from ...flows.runtime.memory import keep_pandas_out

        keep_pandas_out()
        from ...connectors.io.files import expand
        from ...connectors.io.s3 import one_file
        from ...flows.replay import replay
        from ..summary import summarise_all

        local = {"devices": one_file(settings.devices), "links": one_file(settings.links)}
        settings, *signals = (each.model_copy(update=local) for each in (settings, *signals))
        paths = [history] if (history := _history_among(readings)) else expand(readings)
        replay(
            paths,
            settings,
            interruption,
            signals=signals,
            overwrite=settings.overwrite,
            report=report,
            start_logging=logs,
        )
    summarise_all(settings, signals)
