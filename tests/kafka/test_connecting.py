"""Logins, certificates, outages and restarts, on a broker of this module's own."""

import socket
import ssl
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from functools import partial
from itertools import chain

import pytest
from confluent_kafka import KafkaError, KafkaException
from support.broker import PASSWORD, USER, make_certificate, secure_broker
from support.service import ids, rows, wait_until, waves, write_devices, write_readings
from support.tokens import CLIENT_ID, SECRET, TokenServer
from support.topics import CLIENTS, connect, read_to, read_topic, send

from spacefluid.connectors.kafka.backends.confluent_network import start_admin
from spacefluid.connectors.kafka.errors import BrokerUnavailable
from spacefluid.schemas import InputError, SpacefluidError

pytestmark = pytest.mark.xdist_group("secure-broker")
each_client = pytest.mark.parametrize("library", CLIENTS)


@pytest.fixture(scope="module")
def secure():
    with secure_broker() as broker:
        yield broker


def assert_carries_messages(client, topic):
    client.check()
    client.ensure_topic(topic, 1)
    # Many TLS records long.
    send(client, topic, [b"key"], [b"value" * 200_000])
    assert read_topic(client, topic) == [(0, 0, b"key", b"value" * 200_000)]


@each_client
@pytest.mark.parametrize("mechanism", ["plain", "SCRAM-SHA-256", "SCRAM-SHA-512"])
def test_sasl_over_tls(secure, topic, library, mechanism):
    login = {"tls_ca": secure.ca, "sasl_mechanism": mechanism, "sasl_username": USER}
    assert_carries_messages(connect(secure.sasl_address, library, sasl_password=PASSWORD, **login), topic)
    with pytest.raises(SpacefluidError, match=f"refused the login of {USER}"):
        connect(secure.sasl_address, library, sasl_password="wrong", **login).check()


def test_a_refusal_that_is_read_together_with_the_hang_up_is_still_a_refusal(secure, monkeypatch):
    receive = ssl.SSLSocket.recv

    def receive_late(*arguments):
        time.sleep(0.1)
        return receive(*arguments)

    monkeypatch.setattr(ssl.SSLSocket, "recv", receive_late)
    login = {"tls_ca": secure.ca, "sasl_username": USER, "sasl_password": "wrong"}
    with pytest.raises(SpacefluidError, match=f"refused the login of {USER}"):
        connect(secure.sasl_address, "kafka-python", **login).check()


@each_client
def test_a_client_certificate(secure, topic, library):
    files = {"tls_ca": secure.ca, "tls_cert": secure.certificate, "tls_key": secure.key}
    assert_carries_messages(connect(secure.tls_address, library, **files), topic)
    with pytest.raises(SpacefluidError, match=r"TLS with Kafka .* failed .*--tls-cert"):
        connect(secure.tls_address, library, tls_ca=secure.ca).check()


@each_client
def test_a_broker_that_is_not_who_we_trust_is_refused(secure, tmp_path, library):
    other_ca, _ = make_certificate(tmp_path, "other")
    login = {"sasl_username": USER, "sasl_password": PASSWORD}
    # 127.1 is the same address, under a name that the certificate does not bear.
    for address, ca in (secure.sasl_address, other_ca), (f"127.1:{secure.ports['SASL_SSL']}", secure.ca):
        with pytest.raises(SpacefluidError, match=r"TLS with Kafka .* failed .*certificate verify failed"):
            connect(address, library, tls_ca=ca, **login).check()


def test_wrong_tls_files_are_named(tmp_path):
    certificate, _ = make_certificate(tmp_path, "one")
    _, key = make_certificate(tmp_path, "two")
    for files, words in [
        ({"tls_ca": tmp_path / "absent.pem"}, "--tls-ca .* no such file"),
        ({"tls_ca": key}, "--tls-ca .* no PEM certificate"),
        ({"tls_cert": certificate, "tls_key": key}, "--tls-cert .* belong together"),
    ]:
        with pytest.raises(InputError, match=words):
            connect("127.0.0.1", **files)


@each_client
def test_run_over_sasl_ssl_and_a_wrong_password_is_one_line(secure, topic, tmp_path, spacefluid, library):
    kafka = ["--brokers", secure.sasl_address, "--topic", topic, "--client", library, "--tls-ca", secure.ca]
    kafka += ["--sasl-mechanism", "SCRAM-SHA-512", "--sasl-username", USER]
    devices = write_devices(tmp_path / "devices.csv", ids(12))
    run = [
        "run",
        *kafka,
        "--devices",
        devices,
        "--tick",
        "1m",
        "--tolerance",
        "5",
        "--out",
        tmp_path / "out",
        "--drain",
    ]

    refused = spacefluid(*run, "--sasl-password", "hunter2", check=False)
    assert refused.returncode == 1
    (line,) = (refused.stdout + refused.stderr).splitlines()
    assert f"refused the login of {USER}" in line
    assert "hunter2" not in line

    password = {"SPACEFLUID_SASL_PASSWORD": PASSWORD}
    spacefluid("publish", write_readings(tmp_path / "readings.csv", waves(ids(12), range(4))), *kafka, env=password)
    done = spacefluid(*run, env=password)
    assert len(rows(tmp_path / "out", "assignments")) == 48
    assert len(read_topic(connect(secure.address), f"{topic}.samples")) == len(rows(tmp_path / "out", "samples"))
    stored = b"".join(file.read_bytes() for file in (tmp_path / "out").rglob("*") if file.is_file())
    assert PASSWORD.encode() not in stored + done.stdout.encode() + done.stderr.encode()


def test_a_broker_that_does_not_answer_is_reported_in_time():
    def attempt(case):
        library, listening, protocol = case
        with socket.socket() as held:
            held.bind(("127.0.0.1", 0))
            if listening:
                held.listen()
            address = f"127.0.0.1:{held.getsockname()[1]}"
            with pytest.raises(BrokerUnavailable, match=f"Kafka at {address} does not answer") as raised:
                connect(address, library, security_protocol=protocol).check()
            assert "--security-protocol" not in str(raised.value)

    ways = [(False, "PLAINTEXT"), (True, "PLAINTEXT"), (True, "SSL")]
    threads = set(threading.enumerate())
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(attempt, [(library, *way) for library in CLIENTS for way in ways], timeout=12))
    assert set(threading.enumerate()) <= threads


def test_the_protocol_is_doubted_only_where_something_listens_and_is_not_understood(secure):
    def attempt(case):
        library, address, protocol = case
        with pytest.raises(BrokerUnavailable, match=rf"speaks {protocol} on that port \(--security-protocol\)"):
            connect(address, library, security_protocol=protocol).check()

    ways = [(secure.address, "SSL"), (secure.tls_address, "PLAINTEXT")]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(attempt, [(library, *way) for library in CLIENTS for way in ways]))


def test_both_clients_carry_on_across_a_restart(secure, topic):
    impatient = ["request.timeout.ms=4000", "delivery.timeout.ms=5000"]
    clients = [connect(secure.address, library, kafka_option=impatient) for library in CLIENTS]
    clients[0].ensure_topic(topic, 1)
    consumers, producers = (
        [client.consumer(topic, topic) for client in clients],
        [client.producer() for client in clients],
    )

    def send_from_both(value):
        for producer in producers:
            producer.send(topic, [None], [value])
            producer.flush()

    def sit_out(consumer):
        assert consumer.poll(0.2, 10) == []
        with pytest.raises(BrokerUnavailable):
            consumer.ends([0])
        with pytest.raises(BrokerUnavailable):
            consumer.commit({0: 2})

    def give_up(producer):
        with pytest.raises(BrokerUnavailable):
            producer.send(topic, [None], [b"given up"])
            producer.flush()

    def commits(consumer):
        with suppress(BrokerUnavailable):
            consumer.commit({0: consumer.position(0)})
            return True

    send_from_both(b"before")
    for consumer in consumers:
        consumer.assign({0: 0})
        assert len(read_to(consumer, {0: 2})) == 2
        wait_until(partial(commits, consumer))
    secure.stop()
    try:
        with ThreadPoolExecutor(4) as pool:
            list(chain(pool.map(sit_out, consumers), pool.map(give_up, producers)))
    finally:
        secure.start()
    send_from_both(b"after")
    for consumer, producer in zip(consumers, producers, strict=True):
        with closing(consumer), closing(producer):
            assert read_to(consumer, consumer.ends([0])) == [(0, 2, None, b"after"), (0, 3, None, b"after")]
            wait_until(partial(commits, consumer))


def oauth(secure, server, **changes):
    login = {"sasl_mechanism": "OAUTHBEARER", "sasl_username": CLIENT_ID, "sasl_password": SECRET}
    return login | {"tls_ca": secure.ca, "oauth_token_url": server.url, "oauth_scope": "kafka"} | changes


@each_client
def test_run_logs_in_with_oauth_and_keeps_no_secret(secure, topic, tmp_path, spacefluid, library):
    with TokenServer(tls=(secure.folder / "server.pem", secure.folder / "server.key")) as server:
        settings = oauth(secure, server, oauth_ca=secure.ca, oauth_extension="logicalCluster=lkc-1")
        kafka = ["--brokers", secure.sasl_address, "--topic", topic, "--client", library]
        kafka += [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]
        spacefluid("publish", write_readings(tmp_path / "readings.csv", waves(ids(12), range(4))), *kafka)
        devices, out = write_devices(tmp_path / "devices.csv", ids(12)), tmp_path / "out"
        done = spacefluid("run", *kafka, "--devices", devices, "--tick=1m", "--tolerance=5", "--out", out, "--drain")
    assert len(read_topic(connect(secure.address), f"{topic}.samples")) == len(rows(out, "samples")) > 0
    # One for each command, however many connections it makes.
    assert len(server.issued) == 2
    kept = (
        b"".join(file.read_bytes() for file in out.rglob("*") if file.is_file()) + (done.stdout + done.stderr).encode()
    )
    assert not any(secret.encode() in kept for secret in (SECRET, *server.issued))


@each_client
def test_a_token_that_the_broker_refuses_is_reported(secure, library):
    with TokenServer() as server, pytest.raises(SpacefluidError, match=r"refused the token of .*--oauth-scope"):
        connect(secure.sasl_address, library, **oauth(secure, server, oauth_scope="other")).check()


def test_a_request_that_is_caught_by_a_failed_renewal_is_an_outage(secure):
    with TokenServer() as server:
        handle = start_admin(connect(secure.sasl_address, "confluent", **oauth(secure, server)))
        with pytest.raises(BrokerUnavailable), handle.asking("describe readings"):
            raise KafkaException(KafkaError(KafkaError._AUTHENTICATION, "Failed while waiting for response"))


def test_tokens_are_renewed_and_a_token_server_s_outage_is_sat_out(secure, topic):
    def carry_on(library):
        with TokenServer(life=4) as server:
            client = connect(secure.sasl_address, library, **oauth(secure, server))
            client.ensure_topic(name := f"{topic}.{library}", 1)
            with closing(client.consumer(name)) as consumer, closing(client.producer()) as producer:
                consumer.assign({0: 0})

                def round_trip():
                    with suppress(BrokerUnavailable):
                        end = consumer.ends([0])[0]
                        producer.send(name, [None], [value := str(time.time()).encode()])
                        written = producer.flush()[name, 0]
                        return written > end and read_to(consumer, {0: written})[-1][-1] == value

                wait_until(lambda: round_trip() and len(server.issued) >= 3)
                server.status = 503
                with pytest.raises(BrokerUnavailable, match="gives no token for now"):
                    wait_until(partial(ask_until_the_token_server_is_blamed, consumer))
                server.status = 200
                wait_until(round_trip)

    def ask_until_the_token_server_is_blamed(consumer):
        consumer.poll(0, 10)
        try:
            consumer.describe()
        except BrokerUnavailable as error:
            if "token server" in str(error):
                raise

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(carry_on, CLIENTS))
