"""Avro and Protobuf through real Kafka and a real schema registry."""

import base64
import io
import json
import ssl
import subprocess
import threading
import urllib.error
from datetime import datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import fastavro
import pyarrow as pa
import pyarrow.csv
import pytest
from support.feeds import estimates_in, learnt_estimates
from support.service import Service, Topic, history, ids, progress, rows, waves, write_devices
from support.topics import connect, read_topic, send
from support.typed import AVRO, PROTO, TIMESTAMP, avro_bodies, header, proto_bodies, record

from spacefluid.connectors import Follower

pytestmark = [pytest.mark.xdist_group("registry"), pytest.mark.timeout(900)]

PASSWORD = "pilchard-4410"
TABLES = ["assignments", "samples"]


@pytest.fixture
def devices(tmp_path):
    return write_devices(tmp_path / "devices.csv", ids(24))


def typed(readings):
    return [row | {"time": datetime.fromisoformat(row["time"])} for row in readings]


def as_avro(registry, topic, readings, schema=AVRO):
    start = header(registry.register(f"{topic}-value", schema))
    return [start + body for body in avro_bodies(schema, readings)]


def as_protobuf(registry, topic, readings):
    start = header(registry.register(f"{topic}-value", PROTO), b"\0")
    return [start + body for body in proto_bodies(PROTO, "air.Reading", readings)]


def as_json(registry, topic, readings):
    return [json.dumps(row, default=datetime.isoformat).encode() for row in readings]


def filled(broker, name, messages):
    client = connect(broker.address)
    client.ensure_topic(name, 1)
    send(client, name, [None] * len(messages), messages)
    return Topic(broker.address, name)


@pytest.mark.parametrize("fleet", ["simulated", "airbox"])
def test_json_avro_and_protobuf_give_the_same_rows(request, broker, registry, topic, devices, tmp_path, fleet):
    readings, flags = typed(waves(ids(24), range(20), silence=0.1)), ["--schema-registry", registry.url]
    if fleet == "airbox":
        airbox = request.getfixturevalue("shared") / "fleets" / "airbox"
        types = pyarrow.csv.ConvertOptions(column_types={"time": pa.timestamp("us", "UTC")})
        readings = pyarrow.csv.read_csv(airbox / "readings.csv.gz", convert_options=types).sort_by("time").to_pylist()
        devices, flags = airbox / "devices.csv", [*flags, "--tick", "1h", "--tolerance", 10]
    found = []
    for encode in (as_json, as_avro, as_protobuf):
        name = f"{topic}.{encode.__name__}"
        service = Service(filled(broker, name, encode(registry, name, readings)), devices, tmp_path / name, *flags)
        assert progress(service.drain().out)["used"] == len(readings)
        found.append(history(service.out, TABLES))
    assert found[0] == found[1] == found[2]


def test_schemas_evolve_and_refer_to_others_in_mid_topic(broker, registry, topic, devices, tmp_path, spacefluid):
    readings = typed(waves(ids(24), range(8)))
    first, second, third, fourth = (readings[start::4] for start in range(4))
    wider = record(device_id="string", time=TIMESTAMP, value="float", battery=["null", "int"])
    site = record("geo.Site", name="string")
    registry.register(f"{topic}.site", site)
    referring = record(device_id="string", time=TIMESTAMP, value="double", site="geo.Site")
    start = header(registry.register(f"{topic}.referring", referring, references=[("geo.Site", f"{topic}.site")]))
    inlined = record(device_id="string", time=TIMESTAMP, value="double", site=site)
    forms = [
        as_avro(registry, topic, first),
        as_avro(registry, topic, [row | {"battery": 3} for row in second], wider),
        [start + body for body in avro_bodies(inlined, [row | {"site": {"name": "north"}} for row in third])],
        as_protobuf(registry, f"{topic}.other", fourth),
    ]
    messages = [message for four in zip(*forms, strict=True) for message in four]
    messages[50:50] = [header(987_654) + b"unknown", messages[0][:-3]]
    mixed = Service(filled(broker, topic, messages), devices, tmp_path / "mixed", "--schema-registry", registry.url)
    plain = Service(filled(broker, f"{topic}.json", as_json(registry, topic, readings)), devices, tmp_path / "plain")
    assert history(mixed.drain().out, TABLES) == history(plain.drain().out, TABLES)
    assert [row["origin"].rpartition(" ")[2] for row in rows(mixed.out, "rejects")] in (["50", "51"], ["51", "50"])

    shown = spacefluid("inspect", "--brokers", broker.address, "--topic", topic, "--schema-registry", registry.url)
    assert "battery" in shown.stdout
    assert f"--schema-registry {registry.url}" in " ".join(shown.stdout.replace("\\\n", " ").split())


class Gateway(ThreadingHTTPServer):
    """Stands before the registry with TLS and a login, as a hosted one has them. It can be down, or have lost all."""

    def __init__(self, registry, folder):
        self.state, self.ca = "up", folder / "gateway.pem"
        subject = ["-subj", "/CN=registry", "-addext", "subjectAltName=IP:127.0.0.1"]
        files = ["-keyout", folder / "gateway.key", "-out", self.ca]
        subprocess.run(["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *subject, *files], check=True)
        gateway, login = self, f"Basic {base64.b64encode(f'sampler:{PASSWORD}'.encode()).decode()}"

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                if gateway.state == "down":
                    return
                if self.headers["Authorization"] != login:
                    return self.send_error(401)
                if gateway.state == "empty" and self.path != "/subjects":
                    return self.send_error(404)
                try:
                    answer = [] if gateway.state == "empty" else registry.ask(self.path)
                except urllib.error.HTTPError as error:
                    return self.send_error(error.code)
                self.send_response(200)
                self.end_headers()
                self.wfile.write(json.dumps(answer).encode())

        super().__init__(("127.0.0.1", 0), Handler)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self.ca, folder / "gateway.key")
        self.socket = context.wrap_socket(self.socket, server_side=True)
        self.url = f"https://127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, daemon=True).start()


def test_a_registry_that_is_away_or_refuses_us_costs_no_reading(broker, registry, topic, devices, tmp_path, request):
    readings, gateway = typed(waves(ids(24), range(8))), Gateway(registry, tmp_path)
    request.addfinalizer(gateway.shutdown)
    config = tmp_path / "secret.toml"
    config.write_text(f'schema-registry-password = "{PASSWORD}"\n')
    flags = ["--schema-registry", gateway.url, "--schema-registry-username", "sampler", "--config", config]
    trusting = ["--schema-registry-ca", gateway.ca]
    with Service(filled(broker, topic, as_avro(registry, topic, readings)), devices, tmp_path / "out", *flags) as run:
        assert "check --schema-registry-ca" in run.drain(expected=1).log
        assert "HTTP 401" in run.drain(*trusting, "--schema-registry-username", "other", expected=1).log
        gateway.state = "empty"
        run.start(*trusting).wait(lambda: "does not have schema" in run.log)
        run.stop()
        gateway.state = "down"
        run.start("--drain", *trusting).wait(lambda: "does not answer" in run.log and "no reading is lost" in run.log)
        gateway.state = "up"
        assert PASSWORD not in run.finish().log
    assert (progress(run.out)["used"], progress(run.out)["rejected"]) == (len(readings), {})
    assert not any(PASSWORD.encode() in file.read_bytes() for file in run.out.rglob("*") if file.is_file())


def test_a_url_that_is_no_registry_rejects_nothing(broker, registry, topic, devices, tmp_path):
    messages = as_avro(registry, topic, typed(waves(ids(24), range(3))))
    run = Service(filled(broker, topic, messages), devices, tmp_path / "out", "--schema-registry", f"{registry.url}/x")
    assert "does not answer as a schema registry" in run.drain(expected=2).log
    assert progress(run.out)["rejected"] == {}


def test_samples_are_written_in_avro_under_a_registered_schema(broker, registry, topic, devices, tmp_path):
    readings = filled(broker, topic, as_json(registry, topic, typed(waves(ids(24), range(8), silence=0.2))))
    flags = ["--schema-registry", registry.url, "--samples-format", "avro", "--assignments-topic", f"{topic}.members"]
    run = Service(readings, devices, tmp_path / "out", *flags, "--unit", "µg/m³").drain()
    registered, sent = registry.ask(f"/subjects/{topic}.samples-value/versions/latest"), []
    for *_, key, value in read_topic(connect(broker.address), f"{topic}.samples"):
        assert value.startswith(header(registered["id"]))
        row = fastavro.schemaless_reader(io.BytesIO(value[5:]), json.loads(registered["schema"]))
        number = int(row["leader_id"][1:])
        added = [row.pop(name) for name in ("x", "y", "lat", "lon", "signal", "unit")]
        assert (key.decode(), added) == (row["region_id"], [number % 6, number // 6, None, None, "value", "µg/m³"])
        assert row.pop("regions") > 0
        sent.append(row)
    samples = rows(run.out, "samples")
    assert sorted(sent, key=lambda row: (row["tick"], row["region_id"])) == samples
    with Follower.from_topics(broker.address, topic, assignments_topic=f"{topic}.members") as follower:
        assert learnt_estimates(follower.ticks(wait=False)) == estimates_in(rows(run.out, "assignments"), samples)
