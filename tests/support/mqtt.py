"""A real Mosquitto on loopback, and the bridge as a process. `make test-stack` puts Mosquitto on the PATH."""

import getpass
import os
import socket
import subprocess

from kafka import KafkaConsumer, TopicPartition
from paho.mqtt import publish

from .broker import PASSWORD, USER, free_ports, make_certificate
from .service import PROGRAM, wait_until


class Mosquitto:
    """Anybody may use `url`. With `secure`, `login_url` has TLS and checks passwords; `tls_url` wants a certificate."""

    def __init__(self, folder, *options, secure=False):
        self.folder, self.port = folder, free_ports(1)[0]
        self.url = f"mqtt://127.0.0.1:{self.port}"
        lines = [f"user {getpass.getuser()}", "max_queued_messages 0"]
        lines += ["persistence true", f"persistence_location {folder}/", "log_type error"]
        lines += [f"listener {self.port} 127.0.0.1", "allow_anonymous true", *options]
        if secure:
            lines += self._secure_listeners()
        (folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")

    def _secure_listeners(self):
        self.ca, _ = make_certificate(self.folder, "ca")
        self.certificate, self.key = make_certificate(self.folder, "client", signed_by="ca")
        certificate, key = make_certificate(self.folder, "server", signed_by="ca")
        subprocess.run(["mosquitto_passwd", "-c", "-b", self.folder / "passwords", USER, PASSWORD], check=True)
        login, mutual = free_ports(2)
        self.login_url, self.tls_url = (f"mqtts://127.0.0.1:{port}" for port in (login, mutual))
        files = [f"cafile {self.ca}", f"certfile {certificate}", f"keyfile {key}"]
        return [
            *[f"listener {login} 127.0.0.1", *files, f"password_file {self.folder / 'passwords'}"],
            *[f"listener {mutual} 127.0.0.1", *files, "require_certificate true", "use_identity_as_username true"],
        ]

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    def start(self):
        self._process = subprocess.Popen(["mosquitto", "-c", self.folder / "mosquitto.conf"])
        wait_until(self._listens)
        return self

    def _listens(self):
        assert self._process.poll() is None, "Mosquitto has exited"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def stop(self):
        self._process.terminate()
        self._process.wait()

    def publish(self, messages, qos=1, retain=False):
        """Pairs of topic and payload, in order. It returns once Mosquitto has acknowledged them all."""
        publish.multiple([(topic, payload, qos, retain) for topic, payload in messages], "127.0.0.1", self.port)


class BridgeProcess:
    def __init__(self, folder, url, brokers, topic):
        self.url, self.brokers, self.topic = url, brokers, topic
        self._log, self.process = folder / f"{topic}.log", None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    def launch(self, *flags, env=None):
        command = [PROGRAM, "bridge", self.url, "--brokers", self.brokers, "--topic", self.topic, *map(str, flags)]
        with self._log.open("w") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log, env=os.environ | (env or {}))
        return self

    def start(self, *flags, env=None):
        self.launch(*flags, env=env).wait(lambda: "Forwarding" in self.log)
        return self

    def finish(self, expected):
        assert self.process.wait(60) == expected, self.log
        assert "Traceback" not in self.log, self.log
        return self.log

    def stop(self):
        self.process.terminate()
        return self.finish(0)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    @property
    def log(self):
        return self._log.read_text()

    def wait(self, condition):
        def met():
            running, result = self.process.poll() is None, condition()
            assert result or running, self.log
            return result

        return wait_until(met, 120, lambda: self.log)


class Reader:
    """The records that a Kafka topic has had so far, as the client library itself reads them."""

    def __init__(self, address, topic):
        self._consumer, self._records = KafkaConsumer(bootstrap_servers=address, auto_offset_reset="earliest"), []
        self._partitions = [TopicPartition(topic, number) for number in self._consumer.partitions_for_topic(topic)]
        self._consumer.assign(self._partitions)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._consumer.close()

    def count(self):
        return sum(self._consumer.end_offsets(self._partitions).values())

    def records(self):
        while len(self._records) < self.count():
            self._records += [(r.key, r.value) for batch in self._consumer.poll(100, 50_000).values() for r in batch]
        return self._records
