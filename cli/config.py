"""Gathers settings: a flag beats a SPACEFLUID_* variable, which beats the TOML file."""

import logging
import os
import re
import tomllib
from collections.abc import Callable, Collection
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

from pydantic import ValidationError
from pydantic.fields import FieldInfo

from ..connectors.mqtt.settings import MqttSettings
from ..schemas.errors import InputError
from ..schemas.group import SettingsGroup, as_list, expanded
from ..schemas.settings import OverwriteSettings, Settings
from .signals import OWN_SETTINGS, TOPICS, Given, check_name, for_signal, shared_destination, with_signal_field

Group = TypeVar("Group", bound=SettingsGroup)

_PREFIX = "SPACEFLUID_"
# Their values may hold a secret, so no message repeats them.
_UNSHOWN = re.compile("password|secret|option|postgres$")
# What Python makes of such bytes in a flag or a variable.
_NOT_UTF_8 = re.compile("[\udc80-\udcff]")

# Settings that stand where the user has given none. It is told which those are not.
Inherit = Callable[[Collection[str]], Given]


def key_of(name: str, field: FieldInfo) -> str:
    """A setting's public name, which differs from its field's only where that would be a Python keyword."""
    return field.validation_alias if isinstance(field.validation_alias, str) else name


def load_settings(
    model: type[Group],
    flags: dict[str, Any],
    config: Path | None = None,
    inherit: Inherit | None = None,
    *,
    choosing: bool = False,
) -> Group:
    """The common settings, or if `choosing`, those of the one signal that is meant."""
    common, signals = _gather(model, flags, config, inherit)
    if not choosing:
        return _validated(model, common)
    if len(signals) > 1:
        raise InputError(f"{config} has the signals {', '.join(signals)}; choose one with --signal.")
    return _validated(model, next(iter(signals.values()), common))


def load_signals(
    model: type[Group], flags: dict[str, Any], config: Path | None = None, inherit: Inherit | None = None
) -> tuple[Group, list[Group]]:
    """The settings of each [signals.NAME], if there are any, and before them those of the first or only signal."""
    common, signals = _gather(model, flags, config, inherit)
    each = {name: _validated(model, given, name) for name, given in signals.items()}
    topics = {
        name: [topic for key in TOPICS if (topic := getattr(settings, key, None))] for name, settings in each.items()
    }
    # Glue and Hive fold the case of a namespace.
    lakes = {name: [lake.lower()] for name, settings in each.items() if (lake := getattr(settings, "iceberg", None))}
    if problem := shared_destination(topics, "topic") or shared_destination(lakes, "namespace, as `iceberg`"):
        raise InputError(problem)
    return next(iter(each.values()), None) or _validated(model, common), list(each.values())


def _gather(
    model: type[SettingsGroup], flags: dict[str, Any], config: Path | None, inherit: Inherit | None
) -> tuple[Given, dict[str, Given]]:
    """One file and one environment may serve several commands, so settings of other commands are passed over."""
    every = MqttSettings.model_fields | Settings.model_fields | OverwriteSettings.model_fields | model.model_fields
    known = {key_of(name, field): field for name, field in every.items()}
    given, tables = _from_file(config, known) if config else ({}, {})
    given |= _from_environment(known)
    for name, value in flags.items():
        key = key_of(name, every[name])
        given[key] = value, _flag_name(key)
    for key, (value, place) in given.items():
        if isinstance(value, str) and value.startswith("~") and _is_path(known[key]):
            given[key] = str(expanded(value)), place
    given = (inherit(given.keys()) if inherit else {}) | given
    if tables and "signal" in given:
        name, place = given["signal"]
        if name not in tables:
            raise InputError(f"{place} is {name}, but {config} has the signals {', '.join(tables)}.")
        tables = {name: tables[name]}
    return given, {name: for_signal(name, given, own) for name, own in tables.items()}


def _validated(model: type[Group], given: Given, signal: str | None = None) -> Group:
    fields, given = {key_of(name, field): field for name, field in model.model_fields.items()}, with_signal_field(given)
    for key, (value, place) in given.items():
        # Files that are only read may have any name, but Arrow cannot write under such a one.
        is_text = key in fields and (key == "out" or not _is_path(fields[key]))
        if is_text and any(_NOT_UTF_8.search(str(item)) for item in as_list(value)):
            raise InputError(f"{place} is not UTF-8 text; set the terminal, or save the script, in that encoding.")
    try:
        return model.model_validate({key: value for key, (value, _) in given.items() if key in fields})
    except ValidationError as error:
        raise InputError((f"For the signal {signal}: " if signal else "") + _explain(error, given)) from None


def _is_path(field: FieldInfo) -> bool:
    return Path in (field.annotation, *get_args(field.annotation))


def _flag_name(key: str) -> str:
    return "--" + key.replace("_", "-")


def _suggestion(key: str, known: dict[str, FieldInfo]) -> str:
    return next((f"; did you mean {match}?" for match in get_close_matches(key, known, n=1)), ".")


def _from_environment(known: dict[str, FieldInfo]) -> Given:
    given: Given = {}
    for variable, value in os.environ.items():
        key = variable.removeprefix(_PREFIX).lower()
        if not variable.startswith(_PREFIX) or not value:
            continue
        if key in known:
            given[key] = (value.splitlines() if get_origin(known[key].annotation) is tuple else value), variable
        elif get_close_matches(key, known, cutoff=0.8):
            # Only a warning: Kubernetes, for one, sets variables named after each service.
            logging.getLogger(__name__).warning("%s is not a setting%s", variable, _suggestion(key, known))
    return given


def _from_file(path: Path, known: dict[str, FieldInfo]) -> tuple[Given, dict[str, Given]]:
    """The common settings, and each signal's own."""
    from ..connectors.io.text import read_text

    text = _without_paste_marks(read_text(path))
    try:
        stored = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    tables, signals = stored.pop(next((key for key in stored if key.lower() == "signals"), ""), {}), {}
    if not isinstance(tables, dict) or not all(isinstance(table, dict) for table in tables.values()):
        raise InputError(f"{path}: each signal is a table of its own, such as [signals.temperature].")
    for name, table in tables.items():
        if nested := next((key for key, value in table.items() if isinstance(value, dict)), None):
            raise InputError(f'{path}: a name with a point needs quotes, as in [signals."{name}.{nested}"].')
        try:
            check_name(name)
        except ValueError as error:
            raise InputError(f"{path} has the signal {name!r}, but {error}.") from None
        if name.lower() in map(str.lower, signals):
            raise InputError(f"{path} has the signal {name} twice, in different letter cases.")
        header = re.search(rf"""signals["' \t]*\.["' \t]*{re.escape(name)}["' \t]*[\].]""", text, re.IGNORECASE)
        signals[name] = _from_table(table, path, text, header.end() if header else 0, known)
        for key in signals[name].keys() - OWN_SETTINGS:
            raise InputError(f"{signals[name][key][1]} is the same for all signals; give it above the first of them.")
    return _from_table(stored, path, text, 0, known), signals


def _from_table(table: dict[str, Any], path: Path, text: str, start: int, known: dict[str, FieldInfo]) -> Given:
    given: Given = {}
    for written, value in table.items():
        key = written.strip().lower().replace("-", "_")
        pattern = re.compile(rf"""^[ \t]*\[?["']?{re.escape(written)}["']?[ \t]*[=\].]""", re.MULTILINE)
        line = text.count("\n", 0, found.start()) + 1 if (found := pattern.search(text, start)) else None
        place = f"{path}, line {line}: {written}" if line else f"{path}: {written}"
        if key not in known:
            raise InputError(f"{place} is not a setting{_suggestion(key, known)}")
        if key in given:
            raise InputError(f"{place} is given twice.")
        if isinstance(value, str) and _is_path(known[key]):
            value = str(path.parent / expanded(value))
        given[key] = value, place
    return given


def _without_paste_marks(text: str) -> str:
    """Settings copied from a web page may bring its code fences and no-break spaces. Quoted values stay as they are."""
    text = re.sub(r"^```\w*[ \t]*$", "", text, flags=re.MULTILINE)
    return re.sub(r"""("(?:\\.|[^"\\\n])*"|'[^'\n]*')|\xa0""", lambda found: found[1] or " ", text)


def _explain(error: ValidationError, given: Given) -> str:
    problems = error.errors()
    problem = next((problem for problem in problems if problem["type"] != "missing"), None)
    if problem is None:
        flags = [_flag_name(str(missing["loc"][0])) for missing in problems]
        listed = f"{flags[0]} is" if len(flags) == 1 else f"{', '.join(flags[:-1])} and {flags[-1]} are"
        return f"{listed} missing; --help says what to give."
    cause = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should").rstrip(".")
    key = str(problem["loc"][0]) if problem["loc"] else None
    if key not in given:
        return f"{cause}."
    value, place = given[key]
    if _UNSHOWN.search(key):
        return f"{place} is wrong: {cause}."
    shown = ",".join(map(str, value)) if isinstance(value, list) else value
    return f"{place} is {shown if shown != '' else 'empty'}, but {cause}."
