"""Stand-ins on loopback for Confluent's contexts and Karapace's access rules, after the source of each."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

import pytest
from support.decoding import EXPECTED, READINGS, decode, framed
from support.typed import AVRO, TIMESTAMP, avro_bodies, header, record

from spacefluid.connectors.schema_registry import RegistryUnavailable
from spacefluid.schemas import SpacefluidError

LOGIN = {"schema_registry_username": "sampler", "schema_registry_password": "pilchard-4410"}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        url, subjects = urlsplit(self.path), self.server.subjects
        asked = parse_qs(url.query).get("subject", [""])[0]
        match [unquote(part) for part in url.path.split("/")[1:]]:
            case ["subjects"]:
                answer = list(subjects)
            case ["subjects", name, "versions", "1"]:
                answer = subjects.get(name)
            case ["schemas", "ids", number, *versions]:
                having = [name for name in subjects if subjects[name]["id"] == int(number)]
                named = [name for name in having if asked in (name, name.rpartition(":")[2])]
                name = next(iter(named + [name for name in having if ":" not in name + asked]), None)
                answer = name and ([{"subject": name, "version": 1}] if versions else subjects[name])
        self.send_response(404 if answer is None else 200)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def registry():
    """Its `subjects` are those that the user may read."""
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.subjects = {}
        server.flags = {"schema_registry": f"http://127.0.0.1:{server.server_port}", "topic": "air"}
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def entry(number, schema, **references):
    listed = [{"name": name, "subject": subject, "version": 1} for name, subject in references.items()]
    return {"id": number, "schema": json.dumps(schema), "references": listed}


@pytest.mark.parametrize("subject", [None, ":.north:other"])
def test_an_id_and_its_references_are_looked_up_in_the_topic_s_context(registry, subject):
    ours, theirs = record("Data", value="double", battery="double"), record("Data", battery="double", value="double")
    referring = record(device_id="string", time=TIMESTAMP, data="Data")
    registry.subjects = {
        "meters-value": entry(1, record(device_id="string", time=TIMESTAMP, data=theirs)),
        "data": entry(2, theirs),
        subject or ":.north:air-value": entry(1, referring, Data="data"),
        ":.north:data": entry(2, ours),
    }
    rows = [row | {"data": {"value": row["value"], "battery": 3.3}} for row in READINGS]
    messages = framed(header(1), avro_bodies(record(device_id="string", time=TIMESTAMP, data=ours), rows))
    flags = registry.flags | ({"schema_subject": subject} if subject else {})
    assert decode(messages, value_field="data.value", **flags) == (EXPECTED, {})


def test_a_schema_that_the_user_may_not_read_rejects_nothing(registry):
    messages = framed(header(1), avro_bodies(AVRO, READINGS))
    with pytest.raises(RegistryUnavailable, match="may not read it"):
        decode(messages, **registry.flags, **LOGIN)
    registry.subjects = {"meters-value": entry(2, AVRO)}
    with pytest.raises(SpacefluidError, match=r"neither schema 1 nor the subject air-value\. No reading is lost"):
        decode(messages, **registry.flags, **LOGIN)


@pytest.mark.parametrize(
    ("subject", "flags"),
    [("air-value", LOGIN), ("air-Reading", LOGIN), ("Reading", LOGIN | {"schema_subject": "Reading"}), ("Reading", {})],
)
def test_an_unknown_id_costs_only_its_message_where_nothing_can_be_hidden(registry, subject, flags):
    registry.subjects = {subject: entry(1, AVRO)}
    readings, rejects = decode([*framed(header(1), avro_bodies(AVRO, READINGS)), header(9)], **registry.flags, **flags)
    assert (readings, list(rejects)) == (EXPECTED, [40])
