import logging
import shlex
import signal as signals
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from ...lab.settings import SimulateSettings
from ...schemas.broker import BrokerSettings
from ...schemas.errors import InputError
from ...schemas.times import format_duration, micros
from ...schemas.words import Report
from ..config import load_settings
from ..logs import printable
from ..options import Partitions
from ..progress import show_progress

if TYPE_CHECKING:
    import pyarrow as pa

_START = datetime(2025, 1, 1, tzinfo=UTC)
_USUAL_TICKS = 48
_DYNAMIC_TICKS = 400


def simulate(
    settings: SimulateSettings,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Folder for devices.csv and, without --brokers, readings.csv.")
    ] = None,
    signal: Annotated[
        Literal["plumes", "constant", "uniform", "gauss", "multi-gauss", "dynamic"] | None,
        typer.Option(
            metavar="NAME",
            help="plumes, or the paper's constant, uniform, gauss, multi-gauss or dynamic. Default: plumes, or gauss "
            "with --deployment.",
        ),
    ] = None,
    deployment: Annotated[
        Literal["grid", "pgrid", "uniform", "exp"] | None,
        typer.Option(
            metavar="NAME", help="The paper's grid, pgrid, uniform or exp. Default: Sicily for plumes, else uniform."
        ),
    ] = None,
    moving: Annotated[
        bool, typer.Option("--moving", help="Move every device in every tick, and give each reading its lat and lon.")
    ] = False,
    devices: Annotated[int, typer.Option(metavar="N", min=1, max=10_000_000, help="How many devices.")] = 1024,
    ticks: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="How many ticks. Default: 48, 400 for dynamic, and no end with --live."),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="The same seed gives the same fleet.")] = 0,
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="Time of the first readings. Default: 2025-01-01T00:00:00Z.")
    ] = None,
    live: Annotated[bool, typer.Option("--live", help="Send each tick as it comes, stamped by the clock.")] = False,
    partitions: Partitions = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace another fleet's files in --out.")] = False,
) -> None:
    tick, signal = settings.tick_length(live), signal or ("gauss" if deployment else "plumes")
    kafka = None
    if settings.brokers or settings.topic or live or partitions:
        given = {name: value for name, value in settings if value is not None and name in BrokerSettings.model_fields}
        kafka = load_settings(BrokerSettings, given)
    elif out is None:
        raise InputError("--out or --brokers is missing: simulate writes to a folder or feeds a topic.")
    if tick < timedelta(milliseconds=1):
        raise InputError(f"--tick is {format_duration(tick)}, but a tick lasts at least 1ms.")
    if live and start:
        raise InputError("--live and --start exclude each other: a live stream starts now.")
    count = ticks or (_DYNAMIC_TICKS if signal == "dynamic" else _USUAL_TICKS)
    first = _START if live else _first_time(start, tick, count)

    from ...lab.simulate import build_scene, readings_of, refuse_other_fleet, write_devices, write_fleet

    scene = build_scene(signal, deployment, devices, seed, moving)
    if out and not overwrite:
        refuse_other_fleet(out, scene.devices, with_readings=kafka is None)
    readings = readings_of(scene, count, tick, first)
    if kafka is None:
        assert out is not None
        with show_progress() as report:
            write_fleet(out, scene.devices, _reported(readings, count, report))
        command = ["spacefluid", "replay", str(out / "readings.csv"), "--devices", str(out / "devices.csv")]
        command += ["--positions", "latest"] if moving else []
        command += ["--tick", format_duration(tick), "--tolerance", "5", "--out", str(out / "regions")]
        print(printable(f"Wrote {devices * count:,} readings of {devices:,} devices to {out}. To sample them:\n"))
        print(printable(f"  {shlex.join(command)}"))
        return

    from ...lab.streaming import feed_topic, live_readings

    log, stop = logging.getLogger(__name__), Event()
    if out:
        write_devices(out, scene.devices)
    else:
        log.info("No devices.csv is written without --out, and `spacefluid run` needs one.")
    if live:
        for number in signals.SIGINT, signals.SIGTERM:
            signals.signal(number, lambda *_: stop.set())
        log.info("Sending %s readings to %s every %s.", f"{devices:,}", kafka.topic, format_duration(tick))
        sent = feed_topic(kafka, partitions, live_readings(scene, ticks, tick, stop), stop, patient=True)
    else:
        with show_progress() as report:
            sent = feed_topic(kafka, partitions, _reported(readings, count, report), stop, patient=False)
    print(f"Sent {sent:,} readings of {devices:,} devices to {kafka.topic}.")


def _first_time(start: str | None, tick: timedelta, ticks: int) -> datetime:
    try:
        first = _START if start is None else datetime.fromisoformat(start)
    except ValueError:
        raise InputError(f"--start is {start}, but it must be a time such as 2025-01-01T00:00:00Z.") from None
    last = micros(first) + (ticks - 1) * micros(tick)
    if micros(first) < micros(datetime(1970, 1, 2)) or last >= micros(datetime(9999, 1, 1)):
        raise InputError("--start, --tick and --ticks must keep all times between 2 January 1970 and the year 9998.")
    if last > micros(datetime.now(UTC)):
        logging.getLogger(__name__).warning("The last readings lie in the future; give an earlier --start to use them.")
    return first


def _reported(readings: "Iterator[pa.Table]", ticks: int, report: Report) -> "Iterator[pa.Table]":
    for done, table in enumerate(readings):
        report("Simulating", done, ticks)
        yield table
