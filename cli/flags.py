"""Turns the settings model into flags, so that a setting is declared once."""

import inspect
from collections.abc import Callable, Iterator
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

import typer
from pydantic.fields import FieldInfo

from ..schemas.group import SettingsGroup, Shown
from ..schemas.times import format_duration
from .config import key_of, load_settings, load_signals
from .signals import OWN_SETTINGS

_METAVARS = {timedelta: "DURATION", Path: "FILE", int: "N", float: "NUMBER"}


def with_settings(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's `settings` parameter by --config and one flag for each field of its annotated model.

    A model's method `inherited`, if it has one, takes further settings from the command's arguments. A command
    with a parameter `signals` gets the settings of each [signals.NAME] in it; any other must be told which is meant.
    """
    parameters = dict(inspect.signature(command).parameters)
    model: type[SettingsGroup] = parameters.pop("settings").annotation

    takes_signals = parameters.pop("signals", None) is not None
    choosing = not takes_signals and "signal" not in parameters and bool(OWN_SETTINGS & model.model_fields.keys())
    names = [*model.model_fields, *(["signal"] if choosing and "signal" not in model.model_fields else [])]

    def invoke(config: Path | None, **given: Any) -> None:
        flags = {name: value for name in names if (value := given.pop(name)) not in (None, [], ())}
        inherit = partial(inherited, given) if (inherited := getattr(model, "inherited", None)) else None
        if takes_signals:
            settings, signals = load_signals(model, flags, config, inherit)
            command(settings=settings, signals=signals, **given)
        else:
            command(settings=load_settings(model, flags, config, inherit, choosing=choosing), **given)

    config = typer.Option("--config", metavar="FILE", envvar="SPACEFLUID_CONFIG", help="TOML file of settings.")
    added = [_keyword("config", Annotated[Path | None, config])]
    if len(names) > len(model.model_fields):
        signal = typer.Option("--signal", metavar="NAME", help="Which of the signals in --config is meant.")
        added.append(_keyword("signal", Annotated[str | None, signal]))
    added += [_flag(name, field, title) for title, name, field in grouped_fields(model)]
    invoke.__signature__ = inspect.Signature([*parameters.values(), *added])  # pyright: ignore[reportFunctionMemberAccess]
    invoke.__annotations__ = {}
    invoke.__doc__ = command.__doc__
    return invoke


def grouped_fields(model: type[SettingsGroup]) -> Iterator[tuple[str, str, FieldInfo]]:
    """Each field once, with the title of the group that declares it."""
    seen: set[str] = set()
    for group in reversed(model.__mro__):
        if issubclass(group, SettingsGroup):
            for name in group.model_fields:
                if name not in seen:
                    seen.add(name)
                    yield group.model_config.get("title") or "Settings", name, model.model_fields[name]


def metavar(field: FieldInfo) -> str:
    """The word that stands for a flag's value; empty for a switch."""
    for note in field.metadata:
        if isinstance(note, Shown):
            return note.metavar
    for kind in _kinds(field.annotation):
        if kind is bool:
            return ""
        if get_origin(kind) is Literal:
            return "|".join(get_args(kind))
        if kind in _METAVARS:
            return _METAVARS[kind]
    return "TEXT"


def shown_default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    if isinstance(field.default, timedelta):
        return format_duration(field.default)
    return "" if field.default is False or field.default in (None, ()) else str(field.default)


def _kinds(annotation: Any) -> Iterator[Any]:
    yield annotation
    for inner in get_args(annotation):
        yield from _kinds(inner)


def _flag(name: str, field: FieldInfo, title: str) -> inspect.Parameter:
    flag, word, default = key_of(name, field).replace("_", "-"), metavar(field), shown_default(field)
    note = "" if not default else " Required." if field.is_required() else f" Default: {default}."
    option = typer.Option(
        f"--{flag}/--no-{flag}" if not word and field.default is not False else f"--{flag}",
        metavar=word or None,
        help=f"{field.description}{note}".replace("[", r"\["),
        show_default=False,
        rich_help_panel=title,
    )
    # Values stay text here: pydantic parses them, the same way from a flag, a file or a variable.
    kind = bool if not word else list[str] if get_origin(field.annotation) is tuple else str
    return _keyword(name, Annotated[kind | None, option])


def _keyword(name: str, annotation: Any) -> inspect.Parameter:
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
