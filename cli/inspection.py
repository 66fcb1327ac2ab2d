"""What `inspect` prints: how an input is understood, and a command to start from."""

import shlex
import time
from collections.abc import Callable, Iterable
from contextlib import closing
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from ..connectors.files.conflicts import Conflicts, MixedSignals
from ..connectors.files.guess import Guess, Read, guess_settings
from ..connectors.files.guess_layout import guess_layout
from ..connectors.files.guess_time import Glimpse
from ..connectors.files.readings import read_readings
from ..connectors.files.sources import all_cells, first_source
from ..connectors.files.strangers import Strangers
from ..connectors.files.survey import Survey
from ..connectors.fleet.devices import read_devices
from ..connectors.fleet.links import read_links
from ..connectors.fleet.positions import devices_from_readings
from ..connectors.formats.format import Content, Format
from ..connectors.formats.json.cells import JsonCells
from ..connectors.formats.json.document import JsonFile
from ..connectors.formats.json.glimpse import glimpse_json
from ..connectors.formats.json.keyed import KeyedCells
from ..connectors.formats.roles import LAT, LON, Role, X, Y, reading_roles
from ..connectors.formats.tables.cells import Table
from ..connectors.io.files import expand
from ..connectors.kafka.decoder import MessageDecoder, first_messages
from ..sampler.readings.batches import Cells, Decoded
from ..sampler.readings.notes import forget_notes
from ..sampler.readings.points import is_a_point_column
from ..sampler.readings.values.resolver import Resolver
from ..sampler.time.surprises import flags_to_suggest
from ..schemas.broker import BrokerSettings, ClientSettings, RegistrySettings
from ..schemas.errors import InputError
from ..schemas.inputs import FleetSettings, InputSettings
from ..schemas.records import Records
from ..schemas.settings import InspectSettings
from ..schemas.times import format_duration, iso
from ..schemas.words import counted
from .config import load_settings
from .logs import one_line
from .progress import show_progress

_MOST_LISTED = 30
_MOST_CONDITIONS = 4
_USUAL_NAMES_MISLEAD = "The columns of the usual names do not tell the devices, or their times, apart."
_TOPIC_SECONDS = 20
_TOPIC_BYTES = 128 * 2**20


def inspect_files(settings: InspectSettings, patterns: list[str]) -> None:
    forget_notes()
    paths = expand(patterns)
    _say("Input", str(paths[0]) + (f" and {len(paths) - 1:,} more" if len(paths) > 1 else ""))
    with first_source(paths[0], settings) as (source, _):
        names = source.names if isinstance(source, Table) and source.lacks_a_header() else []
        layout: dict[str, Any] = {"columns": tuple(f"column_{n + 1}" for n in range(len(names)))} if names else {}
    with first_source(paths[0], settings.model_copy(update=layout)) as (source, content):
        is_json = not isinstance(source, Table)
        texts = source.first_texts() if isinstance(source, JsonFile) else None
        layout |= guess_layout(texts or [], settings)
        glimpse = source.glimpse() if texts is None else _glimpse(texts, settings.model_copy(update=layout))
        if isinstance(source, Table) and (signals := source.signals_under_devices(reading_roles(settings))):
            layout |= {"format": "wide", "value_field": settings.value_field or signals[0]}
    _say("Format", ", ".join(filter(None, (source.description, content.file.compression))))
    _say("Fields" if is_json else "Columns", _listed(list(glimpse), _MOST_LISTED))
    files: list[tuple[str, str]] = []
    devices = _devices(settings)

    def on_read(source: Format, content: Content) -> None:
        files.append((getattr(source, "mapping", ""), content.text.encoding * (content.file.kind == "text")))

    def survey_with(settings: InspectSettings) -> Survey:
        files.clear()
        strangers = Strangers(devices) if devices else None
        with show_progress() as report:
            batches = read_readings(paths, settings, lambda done: report("Reading", done, 1), on_read, strangers)
            return _survey(batches, devices, settings)

    guess = _guess(glimpse, is_json, settings, layout, partial(all_cells, paths), devices)
    settings, survey = _tried(settings, guess, survey_with)
    if encodings := dict.fromkeys(encoding for _, encoding in files if encoding):
        _say("Encoding", ", ".join(encodings))
    by_name = "device id from the file's name, " * (settings.id_from_filename and not is_json)
    _say("Mapping", by_name + (files[0][0] or _mapping(settings, glimpse)))
    _describe(survey)
    fleet = [] if settings.devices or _carry_positions(paths, settings, glimpse) else ["--devices", "devices.csv"]
    _suggest(
        ["replay", *(f"./{name}" if name.startswith("-") else name for name in patterns), *fleet], settings, survey
    )


def inspect_topic(settings: InspectSettings, topic: str, most: int) -> None:
    forget_notes()
    given = {name: getattr(settings, name) for name in ClientSettings.model_fields if name in settings.model_fields_set}
    broker = load_settings(BrokerSettings, given | {"brokers": settings.brokers, "topic": topic})
    batches, partitions, stored = _newest_messages(broker, most)
    count = sum(map(len, batches))
    _say("Input", f"topic {topic}, with {counted(partitions, 'partition')}")
    _say("Messages", f"{count:,} read, from the newest of about {stored:,}")
    texts = first_messages(batches, settings)
    layout = guess_layout(texts, settings)
    glimpse = _glimpse(texts, settings.model_copy(update=layout))
    _say("Fields", _listed(list(glimpse), _MOST_LISTED))
    devices = _devices(settings)

    def read(settings: InputSettings, roles: dict[str, Role]) -> Iterable[Cells]:
        return MessageDecoder(settings).cells(batches, roles)

    def survey_with(settings: InspectSettings) -> Survey:
        decoder = MessageDecoder(settings, warns=False)
        values, tables = Resolver(settings), [(0, devices)] if devices else []
        decoded = [values.resolve(decoder.decode(records), lambda: tables) for records in batches]
        again = decoder.second_look(batches)
        conflicts, strangers = Conflicts(), Strangers(devices) if devices else None
        for batch in decoded:
            conflicts.add(batch)
            if strangers:
                strangers.add(batch)
        if not (strangers and strangers.explain(settings, again)):
            conflicts.explain(f"topic {topic}", settings, again)
        return _survey(decoded, devices, settings)

    guess = _guess(glimpse, True, settings, layout, read, devices)
    if guess.settings.pop("id_from_filename", False):
        guess.settings["id_from_key"] = True
    settings, survey = _tried(settings, guess, survey_with)
    _say("Mapping", _mapping(settings, glimpse))
    _describe(survey)
    words = ["run", "--brokers", broker.brokers, "--topic", topic, *_flags(settings, ClientSettings, RegistrySettings)]
    _suggest(words + ([] if settings.devices else ["--devices", "devices.csv"]), settings, survey)


def _glimpse(texts: list[bytes | None], settings: InspectSettings) -> Glimpse:
    return glimpse_json(texts, KeyedCells if settings.format == "keyed" else JsonCells, settings)


def _guess(
    glimpse: Glimpse,
    is_json: bool,
    settings: InspectSettings,
    layout: dict[str, Any],
    read: Read,
    devices: pa.Table | None,
) -> Guess:
    known = devices["device_id"].combine_chunks() if devices else None
    try:
        guess = guess_settings(glimpse, is_json, settings.model_copy(update=layout), read, known)
    except InputError:
        # Reading with the settings as given will say what is wrong.
        return Guess(layout)
    return Guess(layout | guess.settings, guess.doubts)


def _newest_messages(broker: BrokerSettings, most: int) -> tuple[list[Records], int, int]:
    """With the number of partitions, and of offsets in them. Nothing is committed."""
    from ..connectors.kafka.client import open_client

    client = open_client(broker)
    client.check()
    with closing(client.consumer(broker.topic)) as consumer:
        if not (partitions := client.persistently(consumer.partitions)):
            raise InputError(f"Kafka at {broker.brokers} has no topic {broker.topic}.")
        bounds = client.persistently(partial(consumer.bounds, partitions))
        ends = {partition: end for partition, (first, end) in bounds.items() if end > first}
        share = max(1, most // max(1, len(ends)))
        if ends:
            consumer.assign({partition: max(bounds[partition][0], end - share) for partition, end in ends.items()})
        batches, size, deadline = [], 0, time.monotonic() + _TOPIC_SECONDS
        while most > 0 and size < _TOPIC_BYTES and time.monotonic() < deadline:
            done = {partition for partition, end in ends.items() if consumer.position(partition) >= end}
            if len(done) == len(ends):
                break
            consumer.pause(done)
            for records in consumer.poll(0.2, most):
                batches.append(records)
                most, size = most - len(records), size + records.values.nbytes
    return batches, len(partitions), sum(end - first for first, end in bounds.values())


def _devices(settings: InspectSettings) -> pa.Table | None:
    if settings.devices is None:
        return None
    devices = read_devices(settings.devices, settings)
    links = f", and {len(read_links(settings.links, devices, settings)):,} links" if settings.links else ""
    _say("Fleet", f"{len(devices):,} devices with {_listed(devices.column_names, _MOST_LISTED)}{links}")
    return devices


def _survey(batches: Iterable[Decoded], devices: pa.Table | None, settings: InspectSettings) -> Survey:
    survey = Survey(devices["device_id"].combine_chunks() if devices else None, time.time_ns() // 1000, settings.scale)
    for decoded in batches:
        survey.add(decoded)
    return survey


def _tried(
    given: InspectSettings, guess: Guess, survey_with: Callable[[InspectSettings], Survey]
) -> tuple[InspectSettings, Survey]:
    """The settings that read the input best. It says what remains in doubt about them."""
    settings, survey = _with_guesses(given, dict(guess.settings), survey_with)
    if "--repeated-hour" in survey.rejects.examples.get("bad_time", ""):
        settings = settings.model_copy(update={"repeated_hour": "order"})
        survey = survey_with(settings)
    sentinels = [] if settings.formula else survey.sentinels.likely(at_the_end=True)
    if written := [repr(number).removesuffix(".0") for number in sentinels]:
        _say("Missing", f"{', '.join(written)} seems to stand for no reading, and is left out below (check this)")
        settings = settings.model_copy(update={"missing": (*settings.missing, *written)})
        survey = survey_with(settings)
    doubts = [
        doubt
        for name, doubt in guess.doubts.items()
        if name == "id_field" or getattr(settings, name) or survey.failure()
    ]
    doubts += ["The file seems to have no header, so its columns are known only by their cells."] * (
        settings.columns != given.columns
    )
    for number, doubt in enumerate(filter(None, (*doubts, survey.oddity()))):
        _say("" if number else "Unsure", doubt)
    return settings, survey


def _with_guesses(
    settings: InspectSettings, guesses: dict[str, Any], survey_with: Callable[[InspectSettings], Survey]
) -> tuple[InspectSettings, Survey]:
    """The settings as given if they yield the readings, and else with guesses. Only a guess that reads is shown."""
    survey = None
    try:
        survey = survey_with(settings)
        if survey.readings:
            # That they can be read does not show that the usual names were the right ones.
            if not guesses.keys() & {"id_field", "id_from_filename", "time_field", "hour_columns"}:
                guesses = {name: guess for name, guess in guesses.items() if name == "where"}
            doubts = "The input mixes several signals." if list(guesses) == ["where"] else _USUAL_NAMES_MISLEAD
        else:
            doubts = f"{next(iter(survey.rejects.examples.values()), 'there are no readings')}."
        if not guesses:
            return settings, survey
    except InputError as error:
        if not guesses and not isinstance(error, MixedSignals):
            raise
        doubts = str(error)
    for attempts_left in reversed(range(_MOST_CONDITIONS)):
        guessed = settings.model_copy(update=guesses)
        try:
            better = survey_with(guessed)
        except MixedSignals as mixture:
            if not attempts_left:
                raise
            guesses["where"] = (*guessed.where, mixture.condition)
            continue
        except InputError as error:
            if survey and survey.readings:
                break
            _say("Problem", doubts)
            raise InputError(f"{error} That was with the guess {_as_flags(guesses)}.") from None
        if not better.readings and not better.rejects.counts["unknown_device"]:
            break
        if better.failure() and survey and survey.readings and not survey.failure():
            break
        _say("Problem", doubts)
        _say("Guess", f"{_as_flags(guesses)} (check this: all below rests on it)")
        return guessed, better
    if survey is None:
        raise InputError(f"{doubts} No guess reads it either.")
    return settings, survey_with(settings)


def _as_flags(guesses: dict[str, Any]) -> str:
    return _command(_flags(InputSettings.model_construct(**guesses), InputSettings))


def _mapping(settings: InspectSettings, glimpse: Glimpse) -> str:
    if settings.format == "senml":
        return "SenML, where a record's resolved name is its device"
    names = list(glimpse)
    is_keyed = settings.id_from_key or settings.format == "keyed"
    id_source = "the key" if is_keyed else settings.id_from_filename and "the file's name"
    sources: dict[str, Any] = {"device_id": id_source, "time": settings.time_from_record and "the record"}
    parts = []
    sources["value"] = settings.hour_columns
    for name, role in list(reading_roles(settings).items())[: 2 + settings.reads_a_value]:
        found = sources.get(name) or role.given or " or ".join(names[number] for number in role.candidates(names))
        parts.append(f"{role.noun} from {found or 'no field'}")
    return ", ".join(parts)


def _describe(survey: Survey) -> None:
    filtered = survey.rejects.filtered
    _say("Readings", f"{survey.readings:,}" + (f", and {filtered:,} filtered out" if filtered else ""))
    if survey.readings:
        devices, interval = survey.devices(), survey.interval()
        _say("Devices", f"{len(devices):,}: {_listed(devices[:4].to_pylist(), 3, len(devices))}")
        _say("Time span", " to ".join(iso(int(end)) for end in survey.times))
        usual = interval and format_duration(timedelta(microseconds=round(interval, -6 if interval > 1e7 else 0)))
        _say("Interval", f"usually {usual}" if usual else "unknown: no device reports twice")
        _say("Values", " to ".join(f"{end:.15g}" for end in survey.values))
    _say("Rejects", f"{survey.rejects.counts.total():,}" if survey.rejects.counts else "none")
    for reason, count in survey.rejects.counts.most_common():
        _say("", f"{count:,} {reason}, such as {survey.rejects.examples[reason]}")


def _carry_positions(paths: list[Path], settings: InspectSettings, glimpse: Glimpse) -> bool:
    names = [name.rpartition(".")[2] for name in glimpse]
    pairs = (LAT, LON), (X, Y)
    has_points = any(is_a_point_column(name, [], pa.array(cells, pa.string())) for name, cells in glimpse.items())
    has_points |= "coordinates[0]" in names and "type" in names
    if not (settings.lat_field or has_points) and not any(
        one.candidates(names) and other.candidates(names) for one, other in pairs
    ):
        _say("Positions", "not in the readings, so a device table is needed: device_id with lat,lon or x,y")
        return False
    try:
        count = len(devices_from_readings(paths, settings, settings))
        _say("Positions", f"in the readings, for {counted(count, 'device')}")
    except InputError as error:
        _say("Positions", str(error))
        return False
    return True


def _suggest(words: list[str], settings: InspectSettings, survey: Survey) -> None:
    if failure := survey.failure():
        _say("No command", f"With these settings {failure}. Mend what the rejects name, and inspect it again.")
        return
    tick = format_duration(timedelta(microseconds=survey.tick()))
    words = ["spacefluid", *words, *_flags(settings, FleetSettings, InputSettings)]
    words += flags_to_suggest(settings)
    if survey.seems_a_counter():
        _say("Counter", "The values hardly ever fall. If they are a running total, --counter takes each rise.")
    words += ["--tick", tick, "--tolerance", f"{survey.tolerance():.15g}", "--out", "history"]
    _say("Start from", _command(words))


def _command(words: list[str]) -> str:
    """For a shell. Double quotes are easier to read around an expression that has single ones."""
    return " ".join(
        f'"{word}"' if "'" in word and not set(word) & set('"$`\\!') else shlex.quote(word) for word in words
    )


def _flags(settings: Any, *groups: type[Any]) -> list[str]:
    """The groups' settings that differ from their defaults, without secrets."""
    words = []
    for name, field in {name: field for group in groups for name, field in group.model_fields.items()}.items():
        value = getattr(settings, name)
        value = ",".join(value) if name == "columns" and value else value
        for item in () if value == field.default else value if isinstance(value, tuple) else [value]:
            if not hasattr(item, "get_secret_value"):
                words += [f"--{name.replace('_', '-')}", *([] if item is True else [str(item).replace("\t", "tab")])]
    return words


def _listed(names: list[str], most: int, count: int | None = None) -> str:
    more = (len(names) if count is None else count) - most
    return (", ".join(name[:80] for name in names[:most]) or "none") + (f" and {more:,} more" if more > 0 else "")


def _say(name: str, text: str) -> None:
    print(one_line(f"{name:<12}{text}"), flush=True)
