"""The `spacefluid` program: its commands, and how a failure reaches the terminal."""

import errno
import gc
import logging
import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from ..flows.runtime.failures import workers_abandoned
from ..schemas.errors import SpacefluidError
from .logs import start_logging
from .switches import Command, Group

_INTERRUPTED = 130
_COMMANDS = {
    "Sample": {
        "demo": "Run a simulated fleet through the real flow. Needs no broker and no network.",
        "replay": "Sample recorded readings, in time order whatever their order in the files.",
        "run": "Sample a Kafka topic, resuming from the state in --out.",
        "publish": "Send recorded readings to a Kafka topic, in time order and keyed by device.",
        "bridge": "Forward MQTT messages to a Kafka topic, keyed by device and at least once.",
    },
    "Look at history": {
        "sql": "Query a folder's tables and views. With no query, list them.",
        "health": "Name the sensors that are silent, stuck, erratic, drifted or biased.",
        "fill": "Estimate what devices would have read in their gaps, with statistical intervals.",
        "estimate": "Estimate the value at other places or on a grid, with statistical intervals.",
        "report": "Write a map of the regions as one page, which works offline and can be mailed.",
        "serve": "Serve a map of the regions that follows a running service. It only reads.",
        "export": "Write a tick's regions as GeoJSON, for QGIS or kepler.gl.",
        "follow": "Print whole ticks as they are published, in order and without repeats, from Kafka or a folder.",
        "schema": "Print the JSON Schema of a Kafka message.",
        "check": "Audit the promise on a folder's stored history. The exit status is 1 if it is broken.",
        "compact": "Merge small files, within days and across old ones. Safe beside a running service.",
    },
    "Prepare and experiment": {
        "inspect": "Show how a file or a topic is understood, what would be rejected, and a command to start from.",
        "tune": "Try tolerances on your readings, beside simpler methods, and suggest a tolerance and a mode.",
        "simulate": "Write a simulated fleet to a folder, or feed it to a Kafka topic.",
        "reproduce": "Run the paper's experiments through this program's own election.",
    },
}


def build_app(wanted: str | None = None) -> typer.Typer:
    """Only the wanted command is imported and gets its flags, since building all of them would slow every start."""
    app = typer.Typer(
        help="Divide a sensor fleet into regions of similar readings, with one sample each and a bounded error.",
        cls=Group,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    app.callback()(_options)
    for panel, names in _COMMANDS.items():
        for name, purpose in names.items():
            built = _built(name) if name == wanted else lambda: None
            app.command(name, cls=Command, help=purpose, rich_help_panel=panel)(built)
    return app


def _built(name: str) -> Callable[..., None]:
    from ..schemas.group import expanded

    command = getattr(import_module(f".commands.{name}", __package__), name)
    if "settings" in command.__annotations__:
        from .flags import with_settings

        command = with_settings(command)

    @wraps(command)
    def with_home_folders(**given: object) -> None:
        command(**{name: expanded(value) if isinstance(value, Path) else value for name, value in given.items()})

    return with_home_folders


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"spacefluid {version('spacefluid')}")
        raise typer.Exit


def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    pass


def main(when_loaded: Callable[[], None] = lambda: None) -> None:
    # Loading numba and Arrow makes many objects and no garbage, and the default of 700 would scan them over and over.
    gc.set_threshold(50_000)
    # We do no linear algebra, and the threads that numpy's and scipy's OpenBLAS start spin for a while.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    start_logging("plain")
    status = _run(when_loaded)
    ours = [thread for thread in threading.enumerate() if thread.name.startswith("spacefluid-") and thread.daemon]
    if ours or workers_abandoned.is_set():
        # An abandoned flow or query is not joined, and its native code aborts an interpreter that shuts down under it.
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError):
                stream.flush()
        os._exit(status)
    # Python would look through all objects for garbage several times more as it shuts down.
    gc.freeze()
    sys.exit(status)


def _run(when_loaded: Callable[[], None]) -> int:
    log = logging.getLogger("spacefluid")
    try:
        app = build_app(next((word for word in sys.argv[1:] if not word.startswith("-")), None))
        when_loaded()
        app(prog_name="spacefluid")
    except KeyboardInterrupt:
        return _INTERRUPTED
    except SystemExit as ended:
        return ended.code if isinstance(ended.code, int) else 0 if ended.code is None else 1
    except SpacefluidError as error:
        log.error("%s", error)
        return error.exit_status
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        advice = " Nothing is lost: free some space and start again." if error.errno == errno.ENOSPC else ""
        log.error("%s%s.%s", place, os.strerror(error.errno) if error.errno else error, advice)
    except Exception as error:
        # Ctrl-C in the middle of an import can come out as that library's own error.
        if any(isinstance(cause, KeyboardInterrupt) for cause in (error.__cause__, error.__context__)):
            return _INTERRUPTED
        log.exception("spacefluid has a bug; please report it with these lines.")
    return 1
