from pathlib import Path
from typing import Annotated

import typer

from ...schemas.errors import InputError
from ...schemas.settings import InspectSettings


def inspect(
    settings: InspectSettings,
    readings: Annotated[
        list[str] | None, typer.Argument(metavar="[READINGS]...", help="Files of readings, or a glob.")
    ] = None,
    messages: Annotated[
        int, typer.Option(metavar="N", min=1, max=10_000_000, help="How many of a topic's newest messages to read.")
    ] = 20_000,
) -> None:
    from ..inspection import inspect_files, inspect_topic

    if readings and len(readings) == 1 and settings.brokers and not settings.topic and not Path(readings[0]).exists():
        inspect_topic(settings, readings[0], messages)
    elif readings:
        inspect_files(settings, readings)
    elif settings.brokers and settings.topic:
        inspect_topic(settings, settings.topic, messages)
    else:
        raise InputError("There is nothing to inspect; name a file, or give --brokers and --topic.")
