"""What the installed spacefluid offers to other programs, as lines of `subject: fact`.

A later release must still state every line, and may add its own. Lines whose fact begins with `needs` go the other way:
a released subject may lose them, and must gain none.
"""

import dataclasses
import inspect
import json
import threading
import typing
import urllib.request
from importlib import import_module
from pathlib import Path

import pyarrow.parquet as pq
import typer
from pydantic import BaseModel

from spacefluid.cli.app import build_app
from spacefluid.schemas.messages import json_schemas
from spacefluid.sql import connect
from spacefluid.viewer import MapServer

from .folders import tables_in

PUBLIC_MODULES = ("connectors", "field", "lab", "sampler", "schemas", "sql", "sql.audit", "viewer")
# Public functions return these, though no `__all__` names them.
RETURNED_CLASSES = ("schemas.messages.Sample",)
MACRO_ARGUMENTS = {"device": "'d001'", "time": "newest_tick()"}
ROUTES = (
    "",
    "healthz",
    "api/overview",
    "api/frame?tick={tick}",
    "api/fleet?start={start}",
    "api/links?start={start}",
    "api/outlines?start={start}",
    "api/device?id={device}&from={start}&to={tick}",
    "api/region?id={region}&from={start}&to={tick}",
    "api/outliers",
)


def broken(released, today):
    """The lines that would make a program written for the release fail today."""
    subjects = {line.partition(": ")[0] for line in released}
    lost = [f"lost {line}" for line in released if line not in today and ": needs" not in line]
    demanded = [line for line in today if ": needs" in line and line not in released]
    return lost + [f"new {line}" for line in sorted(demanded) if line.partition(": ")[0] in subjects]


def commands():
    for name in typer.main.get_command(build_app()).commands:
        function = getattr(import_module(f"spacefluid.cli.commands.{name}"), name)
        hints = typing.get_type_hints(function)
        settings = hints["settings"].model_fields if "settings" in hints else {}
        parameters = typer.main.get_command(build_app(name)).commands[name].params
        arguments = [parameter for parameter in parameters if parameter.param_type_name == "argument"]
        yield f"command {name}: exists"
        for parameter in parameters:
            label = f"argument {arguments.index(parameter) + 1}" if parameter in arguments else parameter.opts[0]
            setting = settings.get(parameter.name)
            choices = _choices(setting.annotation if setting else hints.get(parameter.name))
            facts = [f"{label} can be {choice}" for choice in choices]
            yield from (f"command {name}: {fact}" for fact in (*facts, *_parameter_facts(label, parameter, setting)))


def _parameter_facts(label, parameter, setting):
    if label.startswith("argument"):
        yield f"takes {label}"
    else:
        for spelling in (*parameter.opts, *parameter.secondary_opts):
            yield f"takes {spelling}" + ("" if parameter.is_flag else " VALUE")
    if parameter.multiple or parameter.nargs == -1:
        yield f"{label} can be repeated"
    if parameter.envvar:
        yield f"{label} is also {parameter.envvar}"
    if setting.is_required() if setting else parameter.required:
        yield f"needs {label}"
    elif (default := setting.default if setting else parameter.default) not in (None, ()):
        yield f"{label} defaults to {default}"


def _choices(annotation):
    inner = typing.get_args(annotation)
    if typing.get_origin(annotation) is typing.Literal:
        return inner
    return [choice for part in inner for choice in _choices(part)]


def python_names():
    names = list(RETURNED_CLASSES)
    for module in PUBLIC_MODULES:
        names += [f"{module}.{name}" for name in getattr(import_module(f"spacefluid.{module}"), "__all__", ())]
    for name in names:
        module, _, attribute = name.rpartition(".")
        thing = getattr(import_module(f"spacefluid.{module}"), attribute)
        yield f"python {name}: exists"
        if inspect.isclass(thing):
            yield from _class_facts(f"python {name}", thing)
        elif callable(thing):
            yield from _call_facts(f"python {name}", thing)
        elif isinstance(thing, dict):
            yield from (f"python {name}: has key {key}" for key in thing)


def _class_facts(subject, kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("spacefluid")]
    for base in kind.__mro__[1:-1]:
        if issubclass(base, Exception) or base not in ours:
            yield f"{subject}: is a {base.__name__}"
    if issubclass(kind, BaseModel):
        yield from (f"{subject}: has {name}" for name in kind.model_fields)
        return
    if issubclass(kind, tuple):
        # One more field would break unpacking.
        yield f"{subject}: unpacks as {', '.join(kind._fields)}"
    if dataclasses.is_dataclass(kind):
        yield from (f"{subject}: has {field.name}" for field in dataclasses.fields(kind))
    if any("__init__" in vars(base) for base in ours):
        yield from _call_facts(subject, kind)
    for name in sorted({name for base in ours for name in vars(base)}):
        if name in ("__enter__", "__exit__") or not name.startswith("_"):
            yield f"{subject}: has {name}"
            if not name.startswith("_") and inspect.isroutine(member := getattr(kind, name)) and callable(member):
                yield from _call_facts(f"{subject}.{name}", member)


def _call_facts(subject, function):
    yield f"{subject}: can be called"
    parameters = [item for item in inspect.signature(function).parameters.values() if item.name != "self"]
    for place, parameter in enumerate(parameters, 1):
        if parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            yield f"{subject}: takes {parameter.kind.description} arguments"
            continue
        if parameter.kind != parameter.POSITIONAL_ONLY:
            yield f"{subject}: takes {parameter.name}="
        if parameter.kind != parameter.KEYWORD_ONLY:
            yield f"{subject}: takes {parameter.name} as argument {place}"
        if parameter.default is parameter.empty:
            yield f"{subject}: needs {parameter.name}"
        else:
            yield f"{subject}: {parameter.name} defaults to {parameter.default!r}"


def messages():
    for name, schema in json_schemas().items():
        schema = schema.get("$defs", {}).get("Reading", schema)
        required = schema["required"]
        for field, described in schema["properties"].items():
            yield f"message {name}: has {field}"
            # Producers write readings, and consumers read the rest.
            if name == "reading":
                yield from [f"message {name}: needs {field}"] * (field in required)
            else:
                kinds = [
                    kind.get("format") or kind.get("type", "object") for kind in described.get("anyOf", [described])
                ]
                yield f"message {name}: {field} is {' or '.join(kinds)}"
                yield from [f"message {name}: always has {field}"] * (field in required)


def tables(folder):
    for table in tables_in(Path(folder)):
        for file in Path(folder, table).rglob("*.parquet"):
            for place, field in enumerate(pq.read_schema(file), 1):
                yield f"table {table}: column {place} is {field.name} {field.type}"
    for name in ("progress", "spacefluid"):
        stored = json.loads(Path(folder, f"{name}.json").read_text())
        for key in (*stored, *(f"settings.{key}" for key in stored.get("settings", ()))):
            yield f"file {name}.json: has {key}"


def views(folder):
    """Columns keep their places, for programs that read rows as tuples."""
    with connect(folder) as connection:
        ours = "schema_name = 'main' AND NOT internal"
        listed = connection.sql(f"SELECT view_name FROM duckdb_views() WHERE {ours} ORDER BY 1").fetchall()
        queries = {f"view {name}": f"FROM {name}" for (name,) in listed}
        macros = f"SELECT function_name, function_type, parameters FROM duckdb_functions() WHERE {ours} ORDER BY ALL"
        for name, kind, parameters in connection.sql(macros).fetchall():
            if set(parameters) <= MACRO_ARGUMENTS.keys():
                call = f"{name}({', '.join(map(MACRO_ARGUMENTS.get, parameters))})"
                query = f"FROM {call}" if kind == "table_macro" else f"SELECT {call} AS result"
                queries[f"{kind} {name}({', '.join(parameters)})"] = query
        for subject, query in queries.items():
            for place, (column, kind, *_) in enumerate(connection.sql(f"DESCRIBE {query}").fetchall(), 1):
                yield f"{subject}: column {place} is {column} {kind}"


def routes(folder):
    with connect(folder) as connection:
        query = "SELECT epoch_us(min(tick)), epoch_us(max(tick)), min(device_id), min(region_id) FROM assignments"
        known = dict(zip(("start", "tick", "device", "region"), connection.sql(query).fetchall()[0], strict=True))
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with MapServer(Path(folder), "127.0.0.1", 0) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            for route in ROUTES:
                with opener.open(server.url + route.format(**known), timeout=60) as response:
                    kind, body = response.headers.get_content_type(), response.read()
                yield f"route /{route}: gives {kind}"
                if kind == "application/json" and isinstance(answer := json.loads(body), dict):
                    yield from (f"route /{route}: has {key}" for key in answer)
        finally:
            server.shutdown()
