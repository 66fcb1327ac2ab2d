"""The `spacefluid` program: its commands, and how a failure reaches the terminal."""

import logging
import pkgutil
import sys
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
    try:
        build_app()(prog_name="spacefluid")
    except SpacefluidError as error:
        logging.getLogger("spacefluid").error("%s", error)
        sys.exit(error.exit_status)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        logging.getLogger("spacefluid").error("%s%s.", place, error.strerror or error)
        sys.exit(1)
