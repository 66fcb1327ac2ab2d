from functools import partial
from typing import Annotated

import typer

from ...flows.runtime.interruption import interruptible
from ...schemas.settings import OverwriteSettings, ReplaySettings
from ..logs import start_logging
from ..progress import show_progress


class _Settings(OverwriteSettings, ReplaySettings):
    pass


def replay(
    readings: Annotated[list[str], typer.Argument(metavar="READINGS...", help="Files of readings, or a glob.")],
    settings: _Settings,
) -> None:
    """Sample recorded readings, in time order whatever their order in the files."""
    logs = partial(start_logging, settings.log_format)
    logs()
    with interruptible() as interruption, show_progress(settings.log_format) as report:
        from ...connectors.io.files import expand
        from ...flows.replay import replay
        from ..summary import summarise

        progress = replay(
            expand(readings), settings, interruption, overwrite=settings.overwrite, report=report, start_logging=logs
        )
    summarise(progress, settings)
