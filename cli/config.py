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
from ..schemas.group import SettingsGroup
from ..schemas.settings import OverwriteSettings, Settings

Group = TypeVar("Group", bound=SettingsGroup)

_PREFIX = "SPACEFLUID_"
# Their values may hold a secret, so no message repeats them.
_UNSHOWN = re.compile("password|secret|option")

# A setting's value, and the words that say where it was given.
_Given = dict[str, tuple[Any, str]]
# Settings that stand where the user has given none. It is told which those are not.
Inherit = Callable[[Collection[str]], _Given]


def key_of(name: str, field: FieldInfo) -> str:
    """A setting's public name, which differs from its field's only where that would be a Python keyword."""
    return field.validation_alias if isinstance(field.validation_alias, str) else name


def load_settings(
    model: type[Group], flags: dict[str, Any], config: Path | None = None, inherit: Inherit | None = None
) -> Group:
    """One file and one environment may serve several commands, so settings of other commands are passed over."""
    keys = {key_of(name, field): field for name, field in model.model_fields.items()}
    every = MqttSettings.model_fields | Settings.model_fields | OverwriteSettings.model_fields
    known = {key_of(name, field): field for name, field in every.items()} | keys
    given = (_from_file(config, known) if config else {}) | _from_environment(known)
    for name, value in flags.items():
        key = key_of(name, model.model_fields[name])
        given[key] = value, _flag_name(key)
    given = (inherit(given.keys()) if inherit else {}) | given
    try:
        return model.model_validate({key: value for key, (value, _) in given.items() if key in keys})
    except ValidationError as error:
        raise InputError(_explain(error, given)) from None


def _flag_name(key: str) -> str:
    return "--" + key.replace("_", "-")


def _suggestion(key: str, known: dict[str, FieldInfo]) -> str:
    return next((f"; did you mean {match}?" for match in get_close_matches(key, known, n=1)), ".")


def _from_environment(known: dict[str, FieldInfo]) -> _Given:
    given: _Given = {}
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


def _from_file(path: Path, known: dict[str, FieldInfo]) -> _Given:
    from ..connectors.io.text import read_text

    text = _without_paste_marks(read_text(path))
    try:
        stored = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    given: _Given = {}
    for written, value in stored.items():
        key = written.strip().lower().replace("-", "_")
        found = re.search(rf"""^[ \t]*\[?["']?{re.escape(written)}["']?[ \t]*[=\].]""", text, re.MULTILINE)
        line = text.count("\n", 0, found.start()) + 1 if found else None
        place = f"{path}, line {line}: {written}" if line else f"{path}: {written}"
        if key not in known:
            raise InputError(f"{place} is not a setting{_suggestion(key, known)}")
        if key in given:
            raise InputError(f"{place} is given twice.")
        if isinstance(value, str) and Path in (known[key].annotation, *get_args(known[key].annotation)):
            value = str(path.parent / Path(value).expanduser())
        given[key] = value, place
    return given


def _without_paste_marks(text: str) -> str:
    """Settings copied from a web page may bring its code fences and no-break spaces. Quoted values stay as they are."""
    text = re.sub(r"^```\w*[ \t]*$", "", text, flags=re.MULTILINE)
    return re.sub(r"""("(?:\\.|[^"\\\n])*"|'[^'\n]*')|\xa0""", lambda found: found[1] or " ", text)


def _explain(error: ValidationError, given: _Given) -> str:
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
