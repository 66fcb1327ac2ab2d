"""How the settings of one signal follow from the common ones and from its own table, [signals.NAME]."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..schemas.broker import OutputTopics
from ..schemas.episodes import EpisodeSettings
from ..schemas.group import as_list
from ..schemas.sampling import ElectionSettings, TickSettings, TopologySettings
from ..schemas.settings import AgeSettings

TOPICS = (*OutputTopics.model_fields, "alerts_topic")
# A signal's own table may have these. All others concern the input or the process, which signals share.
OWN_SETTINGS = frozenset(
    (
        *(
            name
            for group in (ElectionSettings, TickSettings, TopologySettings, EpisodeSettings)
            for name in group.model_fields
        ),
        *TOPICS,
        *("value_field", "value_part", "scale", "where", "valid", "missing", "unit", "formula", "below_limit"),
        *("engine", "key_by_device", "tiles", "store", "keep", "grace", "samples_on_change", "samples_format"),
        *("iceberg", "postgres_schema", "postgres_keep", "all_readings", *AgeSettings.model_fields),
    )
)

# A setting's value, and the words that say where it was given.
Given = dict[str, tuple[Any, str]]

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")
_TAKEN = ("state", "spacefluid.json", "progress.json", "main", "stored")


def check_name(name: str) -> None:
    """It names a folder, topics and an SQL schema."""
    # It loads Arrow, which --help must not wait for.
    from ..schemas.tables import TABLE_NAMES

    if not _NAME.fullmatch(name):
        raise ValueError(
            "a signal's name has up to 64 letters A to Z, digits, points, hyphens and underscores; "
            "give the field's own name as value_field"
        )
    if name.lower() in (*_TAKEN, *TABLE_NAMES):
        raise ValueError(f"the name {name} is taken; choose another, and give the field's name as value_field")


def for_signal(name: str, common: Given, own: Given) -> Given:
    """Each signal has a folder, topics and a consumer group of its own, named after the common ones."""
    place, values = f"the signal {name}", {key: value for key, (value, _) in common.items()}
    derived: dict[str, Any] = {"signal": name}
    if "out" in values:
        derived["out"] = Path(str(values["out"])) / name
    if "topic" in values:
        derived |= {
            "samples_topic": f"{values['topic']}.{name}.samples",
            "group": f"spacefluid.{values['topic']}.{name}",
        }
    derived |= {key: f"{values[key]}.{name}" for key in (*TOPICS, "group") if key in values}
    if "iceberg" in values:
        derived["iceberg"] = f"{values['iceberg']}_{re.sub('[.-]', '_', name)}"
    if "signal_field" not in values and "where" not in own:
        derived["value_field"] = name
    given = common | {key: (value, place) for key, value in derived.items()} | own
    if not given.keys() & {"above", "below", "change_limits"} and "alerts_topic" not in own:
        given.pop("alerts_topic", None)
    if "where" in own:
        given["where"] = [*as_list(values.get("where", [])), *as_list(own["where"][0])], own["where"][1]
    return given


def with_signal_field(given: Given) -> Given:
    """Long input: a signal's rows are those that name it in a column, unless a condition on that column says how."""
    if "signal_field" not in given or "signal" not in given:
        return given
    (field, place), conditions = given["signal_field"], as_list(given.get("where", ([], ""))[0])
    if any(str(condition).partition("=")[0].strip() == field for condition in conditions):
        return given
    return given | {"where": ([*conditions, f"{field}={given['signal'][0]}"], place)}


def shared_destination(destinations: Mapping[str, list[str]], kind: str) -> str | None:
    """Words for the first of these to which two signals would write."""
    writers: dict[str, str] = {}
    for signal, names in destinations.items():
        for name in names:
            if writers.setdefault(name, signal) != signal:
                return f"The signals {writers[name]} and {signal} would both write to {name}; give each its own {kind}."
    return None
