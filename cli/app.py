"""The `spacefluid` program: its commands, and how a failure reaches the terminal."""

import errno
import logging
import os
import pkgutil
import sys
import threading
from contextlib import suppress
from importlib import import_module

import typer

from ..schemas.errors import SpacefluidError
from . import commands
from .flags import with_settings
from .logs import start_logging


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="Divide a sensor fleet into regions of similar readings, with one sample each and a bounded error.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    app.callback()(lambda: None)
    for module in pkgutil.iter_modules(commands.__path__):
        if len(sys.argv) > 1 and not sys.argv[1].startswith("-") and sys.argv[1] != module.name:
            continue
        command = getattr(import_module(f".commands.{module.name}", __package__), module.name)
        app.command(module.name)(with_settings(command))
    return app


def main() -> None:
    start_logging("plain")
    status = _run()
    if any(thread.name.startswith("spacefluid-") and thread.daemon for thread in threading.enumerate()):
        # An abandoned flow cannot be joined, and its Rust threads abort an interpreter that shuts down under them.
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError):
                stream.flush()
        os._exit(status)
    sys.exit(status)


def _run() -> int:
    log = logging.getLogger("spacefluid")
    try:
        build_app()(prog_name="spacefluid")
    except SystemExit as ended:
        return ended.code if isinstance(ended.code, int) else 0 if ended.code is None else 1
    except SpacefluidError as error:
        log.error("%s", error)
        return error.exit_status
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        advice = " Nothing is lost: free some space and start again." if error.errno == errno.ENOSPC else ""
        log.error("%s%s.%s", place, os.strerror(error.errno) if error.errno else error, advice)
    except Exception:
        log.exception("spacefluid has a bug; please report it with these lines.")
    return 1
