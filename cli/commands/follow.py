import json
import os
import signal
import sys
from contextlib import suppress
from datetime import datetime
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from ...schemas.broker import FollowSettings
from ...schemas.errors import InputError
from ...schemas.messages import POSITION_FIELDS, Sample
from ...schemas.times import from_iso, iso, micros, to_datetime
from ..logs import one_line

if TYPE_CHECKING:
    from ...connectors import WholeTick


def follow(
    settings: FollowSettings,
    folder: Annotated[
        Path | None, typer.Argument(metavar="[DIR]", help="An output folder to follow, in place of the topics.")
    ] = None,
    start: Annotated[
        str, typer.Option("--from", metavar="WHERE", help="The first tick to show: earliest, latest or an ISO time.")
    ] = "earliest",
    drain: Annotated[bool, typer.Option("--drain", help="Exit after the newest whole tick.")] = False,
    device: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="Show this device's value. Can be repeated.")
    ] = None,
    style: Annotated[
        Literal["text", "json"] | None,
        typer.Option("--format", help="A line of text or JSON per tick. Default: text on a terminal, else json."),
    ] = None,
) -> None:
    after = None if start in ("earliest", "latest") else _just_before(start)
    line = _json if style == "json" or (style is None and not sys.stdout.isatty()) else _text
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        from ...connectors import Follower

        if folder is not None:
            follower = Follower.from_folder(folder)
        elif settings.brokers is not None:
            follower = Follower.from_topics(**dict(settings))
        else:
            raise InputError("A folder or --brokers is missing: it says what to follow.")
        with follower:
            newest = follower.latest() if start == "latest" else None
            try:
                for tick in chain([newest] if newest else [], follower.ticks(after, wait=not drain)):
                    print(line(tick, device or []), flush=True)
            except BrokenPipeError:
                # The reader has had enough. Python would flush once more as it exits, and complain.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _just_before(start: str) -> datetime:
    try:
        return to_datetime(from_iso(start) - 1)
    except (ValueError, OverflowError):
        raise InputError(
            f"--from is {start}, but it must be earliest, latest or a time such as 2026-03-01T00:00:00Z."
        ) from None


def _json(tick: "WholeTick", devices: list[str]) -> str:
    shown: dict[str, Any] = {"tick": iso(micros(tick.tick))}
    if devices:
        shown["values"] = {device: tick.value(device) for device in devices}
    else:
        samples = (tick.samples[region] for region in sorted(tick.samples))
        shown["samples"] = list(map(_fields, samples))
        shown |= {} if tick.assignments is None else {"assignments": dict(sorted(tick.assignments.items()))}
        shown |= {} if tick.offsets is None else {"offsets": dict(sorted(tick.offsets.items()))}
    return json.dumps(shown, separators=(",", ":"))


def _fields(sample: Sample) -> dict[str, Any]:
    unplaced = (name for name in POSITION_FIELDS if getattr(sample, name) is None)
    return sample.model_dump(mode="json", exclude={"regions", *unplaced})


def _text(tick: "WholeTick", devices: list[str]) -> str:
    values = [sample.value for sample in tick.samples.values()]
    parts = [iso(micros(tick.tick)), f"{len(values):,} samples from {min(values):g} to {max(values):g}"]
    parts += [] if tick.assignments is None else [f"{len(tick.assignments):,} devices"]
    parts += [f"{device}: {'not live' if (value := tick.value(device)) is None else value}" for device in devices]
    return one_line("  ".join(parts))
