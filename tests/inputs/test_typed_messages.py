"""Avro and Protobuf, with schemas from a file or from a stand-in for a registry. tests/stack has a real one."""

import base64
import json
import random
import uuid
from decimal import Decimal

import pytest
from support.decoding import EXPECTED, NOON, READINGS, as_records, decode, decoder, framed
from support.typed import AVRO, PROTO, TIMESTAMP, avro_bodies, descriptor_set, header, proto_bodies, record

from spacefluid.connectors import schema_registry
from spacefluid.connectors.formats.typed import cells
from spacefluid.connectors.formats.typed.choice import as_json_texts
from spacefluid.connectors.schema_registry import Registered, SchemaRegistry
from spacefluid.schemas import InputError, SpacefluidError
from spacefluid.schemas.records import Header
from spacefluid.schemas.settings import InspectSettings
from spacefluid.schemas.times import micros


@pytest.fixture
def registered(monkeypatch):
    """Takes a schema, and gives the header of its messages."""
    schemas = {}
    monkeypatch.setattr(SchemaRegistry, "schema", lambda _, schema_id: schemas.get(schema_id.number))

    def register(schema, references=None, kind=None):
        is_proto = isinstance(schema, str)
        text = schema if is_proto else json.dumps(schema)
        schemas[len(schemas) + 1] = Registered(kind or ("PROTOBUF" if is_proto else "AVRO"), text, references or {})
        return header(len(schemas))

    return register


@pytest.fixture
def only_columns(monkeypatch):
    monkeypatch.setattr(cells, "as_json", lambda *_: pytest.fail("a message was read by itself"))


def evolving(registered):
    """Each reading in one of six forms."""
    later = record(extra="int", value="float", time="string", device_id="string")
    slow = record(device_id="string", time=TIMESTAMP, value="float", raw="bytes")
    texts = [row | {"time": "2024-03-01T13:00:00+01:00"} for row in READINGS]
    forms = [
        framed(registered(AVRO), avro_bodies(AVRO, READINGS)),
        framed(registered(later), avro_bodies(later, [row | {"extra": 7} for row in texts])),
        framed(registered(slow), avro_bodies(slow, [row | {"raw": b"\xff"} for row in READINGS])),
        framed(registered(PROTO) + b"\0", proto_bodies(PROTO, "air.Reading", READINGS)),
        framed(registered({}, kind="JSON"), [json.dumps(row).encode() for row in texts]),
        [json.dumps(row).encode() for row in texts],
    ]
    return [forms[number % len(forms)][number] for number in range(len(READINGS))]


def test_schemas_may_change_from_one_message_to_the_next(registered):
    messages = evolving(registered)
    assert decode(messages) == (EXPECTED, {})
    shown = as_json_texts(
        InspectSettings(schema_registry="http://127.0.0.1:9"), [as_records([*messages, header(99), None])]
    )
    assert [text and json.loads(text)["device_id"] for text in shown] == [*(row[0] for row in EXPECTED), None, None]


def test_a_damaged_message_costs_only_itself_and_fares_the_same_in_any_batch(registered):
    chance, reader, messages = random.Random(0), decoder(), evolving(registered) * 10
    for place in range(0, len(messages), 5):
        whole, at = messages[place], chance.randrange(len(messages[place]))
        messages[place] = chance.choice(
            [whole[:at], whole + b"\x07", whole[:at] + chance.randbytes(3) + whole[at + 1 :]]
        )
    alone = [decode([message], reader, place) for place, message in enumerate(messages)]
    readings, rejects = decode(messages, reader)
    assert readings == [reading for found, _ in alone for reading in found]
    assert rejects == {place: row for _, refused in alone for place, row in refused.items()}
    assert len(rejects) > 40
    assert all(found == [EXPECTED[place % 40]] for place, (found, _) in enumerate(alone) if place % 5)
    assert all(row["payload"] == messages[place] for place, row in rejects.items())


def test_each_kind_of_bad_message_gets_its_cause(registered):
    (good,), (absent,) = (framed(header(1), avro_bodies(AVRO, [READINGS[0] | more])) for more in ({}, {"value": None}))
    registered(AVRO), registered(PROTO)
    bad = {
        good[:-1]: "it is cut off",
        good + b"\0\0": "2 bytes too many",
        header(99) + b"x": "schema 99, which the registry does not have",
        b"\0\xff\xff\xff\xff": "the registry does not have",
        header(2, b"\x02\x08"): "names no message",
        header(2): "names no message",
        header(2, b"\0\x0a\x7f"): "does not fit its schema",
        None: "tombstone",
    }
    readings, rejects = decode([*bad, absent, good])
    assert readings == EXPECTED[:1]
    assert [words for place, words in enumerate(bad.values()) if words not in rejects[place]["detail"]] == []
    assert rejects[len(bad)]["reason"] == "missing"


NESTED = record(
    sensor=record("Sensor", id="long", kind={"type": "enum", "name": "Kind", "symbols": ["pm", "no2"]}),
    at="long",
    data=["null", record("Data", pm25="float")],
    tags={"type": "map", "values": "string"},
    pairs={"type": "array", "items": record("Pair", name="string", value="double")},
)
DOCUMENTS = [
    {"sensor": {"id": number, "kind": kind}, "at": micros(NOON) // 1000, "data": data, "tags": {"site": f"s{number}"}}
    | {"pairs": [{"name": "rh", "value": 50.0}, {"name": "pm", "value": number + 0.5}][: 2 - number % 2]}
    for number, (kind, data) in enumerate([("pm", {"pm25": 31.1}), ("no2", {"pm25": 2.0}), ("pm", None)] * 12)
]


@pytest.mark.parametrize(
    ("flags", "as_columns"),
    [
        ({"value_field": "data.pm25"}, True),
        ({"value_field": "data.pm25", "where": "sensor.kind=pm", "valid": "0:40"}, True),
        ({"value_field": "data.pm25", "id_field": None, "id_from_key": True}, True),
        ({"readings_field": "pairs", "where": "name=pm"}, True),
        ({"value_field": "data.pm25", "id_field": "tags.site"}, False),
        ({"value_field": "pairs[1].value"}, False),
        ({"value_field": "pairs[?name=='pm'].value | [0]"}, False),
    ],
)
def test_fields_are_mapped_as_in_json(registered, request, flags, as_columns):
    flags = {"id_field": "sensor.id", "time_field": "at"} | flags
    if as_columns:
        request.getfixturevalue("only_columns")
    readings, rejects = decode(framed(registered(NESTED), avro_bodies(NESTED, DOCUMENTS)), **flags)
    expected, refused = decode([json.dumps(document).encode() for document in DOCUMENTS], **flags)
    assert readings == expected != []
    assert {at: row["reason"] for at, row in rejects.items()} == {at: row["reason"] for at, row in refused.items()}


@pytest.mark.parametrize(
    ("time", "value", "flags"),
    [
        (TIMESTAMP, "double", {"timezone": "Asia/Taipei"}),
        (TIMESTAMP, "double", {"time_format": "unix"}),
        ({"type": "long", "logicalType": "timestamp-micros"}, ["null", "string", "double"], {"time_format": "unix_ms"}),
        (TIMESTAMP, {"type": "bytes", "logicalType": "decimal", "precision": 6, "scale": 1}, {}),
        ({"type": "long", "logicalType": "local-timestamp-millis"}, "float", {"timezone": "+02:00"}),
    ],
)
def test_logical_types(registered, time, value, flags):
    schema = record(device_id="string", time=time, value=value)
    when = micros(NOON) // 1000 + 7_200_000 if "local" in time["logicalType"] else NOON
    rows = [
        row | {"time": when} | ({"value": Decimal(str(row["value"]))} if "scale" in value else {}) for row in READINGS
    ]
    assert decode(framed(registered(schema), avro_bodies(schema, rows)), **flags) == (EXPECTED, {})


def test_schemas_may_refer_to_others_and_to_themselves(registered):
    site = record("geo.Site", id="string")
    chain = record(site="geo.Site", time=TIMESTAMP, value="double", before=["null", "Reading"])
    rows = [{"site": {"id": row["device_id"]}, "before": None} | row for row in READINGS[:2]]
    sent = avro_bodies(chain | {"fields": [{"name": "site", "type": site}, *chain["fields"][1:]]}, rows)
    messages = framed(registered(chain, {"geo.Site": json.dumps(site)}), sent)
    endless = header(1) + (sent[0][:-1] + b"\x02") * 40_000

    shared, imports = 'syntax = "proto3"; message Site { string id = 1; }', 'import "geo/site.proto";'
    main = "message Other {} message Outer { message Reading { Site site = 1; int64 time = 2; float value = 3; } }"
    rows = [{"site": {"id": row["device_id"]}, "time": micros(NOON), "value": row["value"]} for row in READINGS[2:4]]
    start = registered(f'syntax = "proto3"; {imports} {main}', {"geo/site.proto": shared})
    messages += framed(start + b"\x04\x02\x00", proto_bodies(f"{shared} {main}", "Outer.Reading", rows))
    readings, rejects = decode([endless, *messages], id_field="site.id")
    assert (readings, list(rejects)) == (EXPECTED[:4], [0])


def test_a_registry_may_give_a_descriptor_in_place_of_text(registered, only_columns):
    text = base64.b64encode(descriptor_set(PROTO).file[-1].SerializeToString()).decode()
    assert decode(framed(registered(text) + b"\0", proto_bodies(PROTO, "air.Reading", READINGS))) == (EXPECTED, {})


@pytest.mark.parametrize("optional", [True, False])
def test_an_absent_proto3_number_is_no_silent_zero(registered, monkeypatch, optional):
    said, text = [], PROTO if optional else PROTO.replace("optional ", "")
    monkeypatch.setattr(cells, "say_once", lambda words, **_: said.append(words))
    rows = [READINGS[1], READINGS[0] | {"value": None}, READINGS[0] | {"value": 0}]
    messages, reader = framed(registered(text) + b"\0", proto_bodies(text, "air.Reading", rows)), decoder()
    assert (decode(messages[:1], reader), said) == ((EXPECTED[1:2], {}), [])
    readings, rejects = decode(messages[1:], reader)
    assert [value for *_, value in readings] == [0] * (2 - optional)
    assert [row["reason"] for row in rejects.values()] == ["missing"] * optional
    assert ["`optional`" in words for words in said] == [True] * (not optional)


@pytest.mark.parametrize("name", ["reading.avsc", "reading.proto", "reading.desc"])
def test_with_a_schema_file_messages_may_have_a_header_or_none(tmp_path, only_columns, name):
    if name.endswith("avsc"):
        # So that a bare message starts with a zero too.
        schema = record(flag="boolean", device_id="string", time=TIMESTAMP, value="double")
        content, start = b"\xef\xbb\xbf" + json.dumps(schema).encode(), header(7)
        bodies = avro_bodies(schema, [row | {"flag": False} for row in READINGS])
    else:
        content = PROTO.encode() if name.endswith("proto") else descriptor_set(PROTO).SerializeToString()
        start, bodies = header(7, b"\0"), proto_bodies(PROTO, "air.Reading", READINGS)
    (tmp_path / name).write_bytes(content)
    apicurio = (7).to_bytes(9) + b"\x09\x0a\x07Reading" * (not name.endswith("avsc"))
    messages = [(b"", start, apicurio)[number % 3] + body for number, body in enumerate(bodies)]
    messages[0] = messages[0], {Header.GLOBAL_ID: (7).to_bytes(8)}
    assert decode(messages, schema_file=tmp_path / name) == (EXPECTED, {})


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("absent.avsc", None, "No such file"),
        ("a.avsc", '{"type": "recrod"}', "no Avro schema"),
        ("a.proto", 'syntax = "proto3";\nmessage A { strin b = 1; }', "a.proto:2:.*strin"),
        ("a.proto", 'syntax = "proto3"; message A {} message B {}', "--schema-message must name one .*A, B"),
        ("a.txt", "device_id,time", "neither"),
    ],
)
def test_a_wrong_schema_file_is_refused_with_its_cause(tmp_path, name, content, words):
    if content:
        (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=f"--schema-file .*{name}.*{words}"):
        decoder(schema_file=tmp_path / name)


def test_a_schema_that_cannot_be_used_stops_the_reading(registered):
    with pytest.raises(SpacefluidError, match=r"Schema 1 .* no relative path"):
        decode([registered(PROTO, {"../outside.proto": ""}) + b"\0"])


def test_a_missing_extra_gets_its_command(monkeypatch):
    monkeypatch.setattr(schema_registry, "has_extra", lambda: False)
    with pytest.raises(InputError, match=r"pip install 'spacefluid\[registry\]'"):
        decoder()


@pytest.mark.parametrize("kind", [["null", "string", "double"], ["int", record("Other", a="long")]])
def test_a_union_in_an_unused_field_still_goes_by_columns(registered, only_columns, kind):
    schema = record(device_id="string", time=TIMESTAMP, data=["null", record("Data", note=kind, value="double")])
    rows = [row | {"data": {"note": 1, "value": row["value"]}} for row in READINGS]
    assert decode(framed(registered(schema), avro_bodies(schema, rows)), value_field="data.value") == (EXPECTED, {})


def test_a_union_of_references_carries_several_types_of_event(registered):
    events = [record("air.Alarm", text="string"), AVRO | {"namespace": "air"}]
    start = registered(["air.Alarm", "air.Reading"], {event["name"]: json.dumps(event) for event in events})
    readings, rejects = decode(framed(start, avro_bodies(events, [*READINGS, {"text": "hot"}])))
    assert (readings, list(rejects)) == (EXPECTED, [40])


@pytest.mark.parametrize("other", ["int", "bytes"])
@pytest.mark.parametrize(("logical", "hours"), [("local-timestamp-nanos", 2), ("timestamp-nanos", 0)])
def test_nanoseconds_heed_the_time_zone_only_if_they_are_local(registered, logical, hours, other):
    schema = record(
        device_id="string", time={"type": "long", "logicalType": logical}, value="double", x=["null", other]
    )
    rows = [row | {"time": (micros(NOON) + hours * 3_600_000_000) * 1000, "x": None} for row in READINGS]
    assert decode(framed(registered(schema), avro_bodies(schema, rows)), timezone="+02:00") == (EXPECTED, {})


def test_a_uuid_may_be_fixed_and_an_odd_value_in_an_unused_field_does_no_harm(registered):
    device, raw = uuid.UUID(int=2**127 + 9), {"type": "fixed", "name": "Id", "size": 16}
    unused = {"never": ("long", "timestamp-millis"), "day": ("int", "date"), "trace": ("string", "uuid")}
    written = record(device_id=raw, time=TIMESTAMP, value="double", **{name: one[0] for name, one in unused.items()})
    logical = {name: {"type": kind, "logicalType": meaning} for name, (kind, meaning) in unused.items()}
    schema = record(device_id=raw | {"logicalType": "uuid"}, time=TIMESTAMP, value="double", **logical)
    row = READINGS[0] | {"device_id": device.bytes, "never": 2**63 - 1, "day": 2**31 - 1, "trace": ""}
    assert decode(framed(registered(schema), avro_bodies(written, [row]))) == ([(str(device), *EXPECTED[0][1:])], {})


@pytest.mark.parametrize("edition", ["2023", "2024"])
def test_editions_go_by_columns_and_keep_their_presence(registered, only_columns, edition):
    text = PROTO.replace('syntax = "proto3"', f'edition = "{edition}"').replace("optional ", "")
    rows = [*READINGS, READINGS[0] | {"value": None}]
    readings, rejects = decode(framed(registered(text) + b"\0", proto_bodies(text, "air.Reading", rows)))
    assert (readings, [row["reason"] for row in rejects.values()]) == (EXPECTED, ["missing"])


def test_confluent_s_own_imports_need_no_reference(registered):
    imports = 'import "confluent/meta.proto"; import "confluent/type/decimal.proto"; message'
    meta = '[(confluent.field_meta) = {params: [{key: "scale", value: "1"}], tags: ["PII"]}]'
    text = PROTO.replace("message", imports).replace(
        "optional double value = 3", f"confluent.type.Decimal value = 3 {meta}"
    )
    written = PROTO.replace("optional double", "message Decimal { bytes value = 1; int32 scale = 3; } Decimal")
    rows = [row | {"value": {"value": round(row["value"] * 10).to_bytes(2), "scale": 1}} for row in READINGS]
    assert decode(framed(registered(text) + b"\0", proto_bodies(written, "air.Reading", rows))) == (EXPECTED, {})


@pytest.mark.parametrize(
    ("tags", "index"),
    [
        ("map<string, string> tags = 1;", 0),
        ("map<string, string> tags = 1;", 1),
        (
            "message TagsEntry { option map_entry = true; string key = 1; string value = 2; }"
            "repeated TagsEntry tags = 1;",
            1,
        ),
    ],
)
def test_indexes_count_a_map_s_entry_only_where_it_is_spelled_out_or_nothing_else_fits(registered, tags, index):
    text = PROTO.replace("message Reading", f"message Outer {{ {tags} message Reading") + "}"
    start = registered(text) + bytes([4, 0, 2 * index])
    assert decode(framed(start, proto_bodies(PROTO, "air.Reading", READINGS))) == (EXPECTED, {})


def test_an_id_may_be_in_a_header_or_have_eight_bytes(registered):
    registered(AVRO), registered(PROTO.replace("message", "message Other { int32 a = 1; } message"))
    avro, proto = avro_bodies(AVRO, READINGS), proto_bodies(PROTO, "air.Reading", READINGS)
    name, second = b"\x09\x0a\x07Reading", b"\x02\x02"
    forms = [
        lambda at: (avro[at], {Header.CONFLUENT_ID: b"\1" + (1).to_bytes(16)}),
        lambda at: (proto[at], {Header.CONFLUENT_ID: b"\1" + (2).to_bytes(16) + second}),
        lambda at: (proto[at], {Header.CONFLUENT_ID: header(2, second)}),
        lambda at: (avro[at], {Header.GLOBAL_ID: (1).to_bytes(8), Header.AVRO_ENCODING: b"BINARY"}),
        lambda at: (proto[at], {Header.CONTENT_ID: (2).to_bytes(8), Header.PROTOBUF_TYPE: b"Reading"}),
        lambda at: (name + proto[at], {Header.GLOBAL_ID: (2).to_bytes(8)}),
        lambda at: (1).to_bytes(9) + avro[at],
        lambda at: (2).to_bytes(9) + name + proto[at],
        lambda at: header(2, name) + proto[at],
        lambda at: header(1) + avro[at],
    ]
    messages = [forms[at % len(forms)](at) for at in range(len(READINGS))]
    garbled = [
        (avro[0], {Header.CONFLUENT_ID: b"\1"}),
        (proto[0], {Header.GLOBAL_ID: (2).to_bytes(8), Header.PROTOBUF_TYPE: b"\0"}),
    ]
    readings, rejects = decode([*messages, *garbled], schema_registry="http://127.0.0.1:9/apis/ccompat/v7")
    assert readings == EXPECTED
    assert "holds no id" in rejects[40]["detail"]
    assert "names no message" in rejects[41]["detail"]
