"""Legal schemas drawn at random: our columns and documents against what fastavro and Google's library read."""

import io
import json
import os
from datetime import date, datetime, timedelta
from itertools import count
from random import Random

import fastavro
import numpy as np
import pyarrow as pa
import pytest
from google.protobuf import descriptor_pool, message_factory
from support.decoding import EXPECTED, READINGS, decode, decoder, framed
from support.typed import TIMESTAMP, avro_bodies, descriptor_set, header, record

from spacefluid.connectors.formats.typed.avro import AvroSchema
from spacefluid.connectors.formats.typed.proto_files import ProtoFile
from spacefluid.connectors.formats.typed.schema import Instant, trusted_rows
from spacefluid.connectors.schema_registry import Registered, SchemaRegistry

DRAWS = int(os.environ.get("TEST_SCHEMA_DRAWS", 30))
ROWS = 6
NUMBERS = [0, 1, 7, 2**31 - 1, 0.5, 31.1]
LOGICAL = {
    "int": ["date", "unheard-of"],
    "long": ["time-micros", *(f"{local}timestamp-{unit}" for local in ("", "local-") for unit in ("millis", "micros"))],
    "string": ["uuid"],
    "bytes": ["decimal"],
}


class AvroDraw:
    def __init__(self, seed):
        self.chance, self.named, self._numbers = Random(seed), {}, count()
        # Half of the schemas have only types that can be columns.
        self._any = seed % 2
        self._plain = ["boolean", "int", "long", "float", "double", "string", *["null", "bytes"] * self._any]

    def type(self, depth=0):
        forms = ["plain", "plain", "named", "enum", *["fixed"] * self._any, *["record", "array", "map"] * (depth < 3)]
        if self.chance.random() < 0.65:
            return self._other(self.chance.choice(forms), depth)
        # No two branches of a union may have one type.
        branches = {}
        for form in [*self.chance.sample(forms, self.chance.randint(1, 3)), *["null"] * self.chance.randrange(2)]:
            if form not in branches:
                branch = form if form == "null" else self._other(form, depth)
                branches.setdefault(branch if isinstance(branch, str) else branch.get("name", branch["type"]), branch)
        return list(branches.values())

    def _other(self, form, depth):
        chance, name = self.chance, f"{self.chance.choice('ab')}.T{next(self._numbers)}"
        if form in ("array", "map"):
            return {"type": form, "items" if form == "array" else "values": self.type(depth + 1)}
        if form == "named" and self.named:
            return chance.choice(list(self.named))
        if form == "record":
            made = record(name, **{f"f{at}": self.type(depth + 1) for at in range(chance.randint(1 - self._any, 3))})
            if self._any and chance.random() < 0.3:
                made["fields"].append({"name": "next", "type": ["null", name], "default": None})
        elif form in ("enum", "fixed"):
            made = {"type": form, "name": name} | ({"symbols": ["A", "B"]} if form == "enum" else {"size": 3})
        else:
            kind = chance.choice(self._plain)
            if kind in LOGICAL and chance.random() < 0.3:
                meanings = [name for name in LOGICAL[kind] if self._any or not name.startswith("local")]
                return {"type": kind, "logicalType": chance.choice(meanings), "precision": 9, "scale": 2}
            return chance.choice([kind, {"type": kind}])
        self.named[name] = made
        return made

    def value(self, schema):
        """Its bytes. A logical type has a value that the reference can read."""
        chance = self.chance
        schema = self.named.get(schema, {"type": schema}) if isinstance(schema, str) else schema
        if isinstance(schema, list):
            return varint(at := chance.randrange(len(schema))) + self.value(schema[at])
        kind = schema["type"]
        if kind == "record":
            return b"".join(self.value(field["type"]) for field in schema["fields"])
        if kind in ("array", "map"):
            keys = [varint(1) + b"%d" % at if kind == "map" else b"" for at in range(chance.randrange(3))]
            block = b"".join(key + self.value(schema.get("items") or schema["values"]) for key in keys)
            # A writer may give a block's size too.
            return (chance.choice([varint(len(keys)), varint(-len(keys)) + varint(len(block))]) + block) * bool(
                keys
            ) + b"\0"
        if schema.get("logicalType") == "uuid":
            return varint(36) + b"00000000-0000-0000-0000-000000000007"
        whole = chance.choice([0, 5, 86_400] if "logicalType" in schema else [0, -1, 2**31 - 1])
        number, text = chance.choice([*NUMBERS, -np.inf]), chance.choice(["", "é", "7"]).encode()
        return {
            "null": b"",
            "boolean": bytes([chance.randrange(2)]),
            "enum": varint(chance.randrange(2)),
            "fixed": b"\xff\0a",
            "float": np.float32(number).tobytes(),
            "double": np.float64(number).tobytes(),
            **dict.fromkeys(["int", "long"], varint(whole)),
            **dict.fromkeys(["string", "bytes"], varint(len(text)) + text),
        }[kind]


def varint(number):
    return avro_bodies("long", [number])[0]


def comparable(item):
    """One form for what the three readers give."""
    if isinstance(item, Instant):
        return comparable(datetime(1970, 1, 1) + timedelta(microseconds=item.micros))
    if isinstance(item, dict):
        return {key: comparable(value) for key, value in item.items()} or []
    if isinstance(item, list):
        return comparable(dict(item)) if item and isinstance(item[0], tuple) else list(map(comparable, item))
    if isinstance(item, datetime):
        return item.replace(tzinfo=None).isoformat()
    if isinstance(item, float):
        return np.float32(item)
    if hasattr(item, "hour"):
        return ((item.hour * 60 + item.minute) * 60 + item.second) * 10**6 + item.microsecond
    return (
        item
        if item is None or isinstance(item, int | bytes)
        else item.isoformat()
        if isinstance(item, date)
        else str(item)
    )


@pytest.fixture
def serve(monkeypatch):
    return lambda *registered: monkeypatch.setattr(SchemaRegistry, "schema", lambda *_: Registered(*registered, {}))


def test_avro(serve):
    as_columns = 0
    for seed in range(2 * DRAWS):
        draw = AvroDraw(seed)
        drawn = record("c.Drawn", **{f"f{at}": draw.type() for at in range(3)})
        schema = record("c.Reading", device_id="string", time=TIMESTAMP, value="double", drawn=drawn)
        starts = avro_bodies(schema | {"fields": schema["fields"][:3]}, READINGS[:ROWS])
        bodies, text = [start + draw.value(drawn) for start in starts], json.dumps(schema)
        expected = [comparable(fastavro.schemaless_reader(io.BytesIO(body), schema)) for body in bodies]
        ours = AvroSchema(text, {})
        assert [comparable(ours.document(body)) for body in bodies] == expected, text
        places, rows = trusted_rows(ours, pa.array(bodies))
        assert comparable(rows.to_pylist()) == [expected[place] for place in places], text
        as_columns += len(places) == ROWS
        serve("AVRO", text)
        readings, rejects = decode(framed(header(1), [*bodies, bodies[0] + b"\0"]))
        assert (readings, list(rejects)) == (EXPECTED[:ROWS], [ROWS]), text
    assert as_columns >= DRAWS


SCALARS = "double float int32 int64 uint32 uint64 sint32 sint64 fixed32 fixed64 sfixed32 sfixed64 bool string bytes"
KNOWN = {"timestamp": ["Timestamp"], "duration": ["Duration"], "empty": ["Empty"], "any": ["Any"], "struct": ["Struct"]}
KNOWN |= {"wrappers": ["DoubleValue", "FloatValue", "Int64Value", "StringValue", "BoolValue", "BytesValue"]}
KNOWN |= {"field_mask": ["FieldMask"]}


def proto_file(chance, syntax):
    """DRAWS messages of readings, each with a message of drawn fields, which may be of earlier such messages."""
    is_edition, always = syntax.startswith("edition"), "optional" * ("proto2" in syntax)
    known = [f"google.protobuf.{name}" for names in KNOWN.values() for name in names]
    lines = [f"{syntax}; package drawn;", *(f'import "google/protobuf/{name}.proto";' for name in KNOWN)]
    for number in range(DRAWS):
        fields = []
        for tag in range(1, chance.randint(1, 6)):
            scalar, own = chance.choice([*SCALARS.split(), "Kind"]), f"Drawn{chance.randint(0, number)}"
            kind, key = chance.choice([scalar, scalar, chance.choice(known), own]), chance.choice(["string", "sint64"])
            forms = [f"{always} {kind} f{tag} = {tag};", f"repeated {kind} f{tag} = {tag};"]
            forms += [f"map<{key}, {kind}> f{tag} = {tag};", f"oneof o{tag} {{ {kind} f{tag} = {tag}; }}"]
            if is_edition:
                forms += [f"{scalar} f{tag} = {tag} [features.field_presence = IMPLICIT];"]
                forms += [f"{own} f{tag} = {tag} [features.message_encoding = DELIMITED];"]
                forms += [f"repeated sint32 f{tag} = {tag} [features.repeated_field_encoding = EXPANDED];"]
            else:
                forms += [f"optional {kind} f{tag} = {tag};"]
            if always:
                forms += [f"optional group G{tag} = {tag} {{ optional {kind} inner = 1; }}"]
                forms += [f"optional int32 f{tag} = {tag} [default = 4];"]
            fields.append(chance.choice(forms))
        lines.append(f"message Drawn{number} {{ {' '.join(fields)} }}")
        parts = (
            "string device_id = 1",
            "google.protobuf.Timestamp time = 2",
            "double value = 3",
            f"Drawn{number} drawn = 4",
        )
        lines.append(f"message Reading{number} {{ {' '.join(f'{always} {part};' for part in parts)} }}")
    return "\n".join([*lines, "enum Kind { NONE = 0; SOME = 1; }"])


def fill(chance, message, depth=0):
    message.SetInParent()
    if message.DESCRIPTOR.name in ("Timestamp", "Duration"):
        message.seconds = chance.randrange(10**9)
        return
    for field in message.DESCRIPTOR.fields if depth < 3 else ():
        held, is_map = getattr(message, field.name), field.message_type and field.message_type.GetOptions().map_entry
        inner = field.message_type.fields[1] if is_map else field
        for at in range(chance.randrange(3)):
            key = is_map and scalar(field.message_type.fields[0], at)
            if inner.message_type:
                fill(chance, held[key] if is_map else held.add() if field.is_repeated else held, depth + 1)
            elif is_map:
                held[key] = scalar(inner, at)
            elif field.is_repeated:
                held.append(scalar(field, at))
            else:
                setattr(message, field.name, scalar(field, at))


def scalar(field, at):
    choices = {field.TYPE_STRING: ["", "é"], field.TYPE_BYTES: [b"", b"\xff"], field.TYPE_BOOL: [False, True]}
    choices |= {field.TYPE_ENUM: [0, len(field.enum_type.values) - 1] if field.enum_type else None}
    choices |= dict.fromkeys([field.TYPE_FLOAT, field.TYPE_DOUBLE], (0.0, 31.1))
    return choices.get(field.type, [0, 2**31 - 1])[at]


def leaves(message, path=()):
    """What the reference holds in each field that a plain path can name, except bytes and Google's other types."""
    for field in message.DESCRIPTOR.fields:
        value, inner, here = getattr(message, field.name), field.message_type, (*path, field.name)
        if field.is_repeated or field.type == field.TYPE_BYTES:
            continue
        if field.has_presence and not message.HasField(field.name):
            yield here, None
        elif not inner:
            yield here, field.enum_type.values_by_number[value].name if field.enum_type else value
        elif inner.name == "Timestamp":
            yield here, value.ToDatetime()
        elif inner.name in KNOWN["wrappers"][:-1]:
            yield here, value.value
        elif inner.file.package == "drawn":
            yield from leaves(value, here)


def at_path(document, path):
    return at_path(document.get(path[0]), path[1:]) if path else comparable(document)


@pytest.mark.parametrize("syntax", ['syntax = "proto2"', 'syntax = "proto3"', 'edition = "2023"', 'edition = "2024"'])
def test_protobuf(serve, syntax):
    text, pool = proto_file(chance := Random(syntax), syntax), descriptor_pool.DescriptorPool()
    for file in descriptor_set(text).file:
        pool.Add(file)
    serve("PROTOBUF", text)
    file, reader, as_columns = ProtoFile.registered(text, {}), decoder(), 0
    for number in range(DRAWS):
        kind = message_factory.GetMessageClass(pool.FindMessageTypeByName(f"drawn.Reading{number}"))
        messages, ours = [kind(**row) for row in READINGS[:ROWS]], file.at([2 * number + 1])
        for message in messages:
            fill(chance, message.drawn)
        bodies = [message.SerializeToString() for message in messages]
        places, rows = trusted_rows(ours, pa.array(bodies))
        as_columns += len(places) == ROWS
        for place, found in [*enumerate(map(ours.document, bodies)), *zip(places, rows.to_pylist(), strict=True)]:
            expected = {path: comparable(value) for path, value in leaves(kind.FromString(bodies[place]))}
            assert {path: at_path(found, path) for path in expected} == expected, number
        start = header(1, varint(1) + varint(2 * number + 1))
        readings, rejects = decode(framed(start, [*bodies, bodies[0] + b"\x0a"]), reader)
        assert (readings, list(rejects)) == (EXPECTED[:ROWS], [ROWS]), number
    assert as_columns
