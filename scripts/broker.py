"""One Apache Kafka broker on loopback, for trials, tests and benchmarks. Needs only the standard library.

    python scripts/broker.py [--port 9092]

It runs in Docker where an engine answers, and otherwise on Java, from jars that Maven fetches once.
KAFKA_RUNTIME=jars or KAFKA_RUNTIME=docker settles the choice.
"""

import argparse
import atexit
import base64
import fcntl
import hashlib
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Self

_FILES = Path(__file__).resolve().parent / "kafka"
_POM = _FILES / "pom.xml"
COPY_JARS = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"
_READY = b"Kafka Server started"
_START_SECONDS = 180
# The first compiler tier alone starts much sooner, and a broker mostly copies bytes.
_JAVA = ["java", "-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData"]

IMAGE = "apache/kafka:" + re.findall(r"<kafka.version>(.+?)<", _POM.read_text())[0]


class BrokerError(Exception):
    pass


@cache
def uses_docker() -> bool:
    if chosen := os.environ.get("KAFKA_RUNTIME"):
        return chosen == "docker"
    if not shutil.which("docker") or not (os.environ.get("DOCKER_HOST") or Path("/var/run/docker.sock").exists()):
        return False
    try:
        return subprocess.run(["docker", "info"], capture_output=True, timeout=20).returncode == 0
    except subprocess.TimeoutExpired:
        return False


def jars() -> Path:
    """The folder of Kafka's jars in the user's cache, fetched on first use."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "spacefluid"
    folder = home / f"kafka-{hashlib.sha256(_POM.read_bytes()).hexdigest()[:12]}"
    home.mkdir(parents=True, exist_ok=True)
    with (home / "kafka.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        missing = [tool for tool in (["java"] if folder.is_dir() else ["java", "mvn"]) if not shutil.which(tool)]
        if missing:
            raise BrokerError(f"Kafka needs a Docker engine, or Java 17 with Maven; {missing[0]} was not found.")
        if not folder.is_dir():
            print("Fetching Kafka's jars with Maven, once.", file=sys.stderr)
            partial = folder.with_suffix(".partial")
            shutil.rmtree(partial, ignore_errors=True)
            _run(["mvn", "-q", "-B", "-f", str(_POM), COPY_JARS, f"-DoutputDirectory={partial}"])
            partial.rename(folder)
    return folder


def free_ports(count: int) -> list[int]:
    """They stay bound, so that no other socket is given one before its server starts, or while that is down."""
    sockets = [socket.socket() for _ in range(count)]
    for held in sockets:
        atexit.register(held.close)
        held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        held.bind(("127.0.0.1", 0))
    ports = [held.getsockname()[1] for held in sockets]
    # Only Linux lets a server listen on a port that is held in this way.
    for held in sockets if sys.platform != "linux" else ():
        held.close()
    return ports


def _run(command: Sequence[str]) -> None:
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if done.returncode:
        raise BrokerError(f"{command[0]} failed:\n{done.stdout[-4000:]}")


class LocalBroker:
    """A context manager. Between its ends, `stop` and `start` keep the ports and the data.

    `listeners` names further ones, SASL_SSL or SSL, whose ports are then in `ports`. `properties` and
    `format_options` go to the broker and to the storage tool. Files that they name belong in `folder`.
    """

    def __init__(self, port: int | None = None, listeners: Sequence[str] = ()) -> None:
        self._controller, self._internal, *ports = free_ports(3 + len(listeners))
        self.ports = dict(zip(["PLAINTEXT", *listeners], [port or ports[0], *ports[1:]], strict=True))
        self.address = f"127.0.0.1:{self.ports['PLAINTEXT']}"
        self.folder = Path(tempfile.mkdtemp(prefix="spacefluid-kafka-")).resolve()
        self.properties: dict[str, str] = {}
        self.format_options: list[str] = []
        self._config = self.folder / "server.properties"
        self._log = self.folder / "broker.log"
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        shutil.rmtree(self.folder, ignore_errors=True)

    def start(self) -> None:
        """Returns once the broker takes requests."""
        if not self._config.exists():
            self._format()
        self._launch(["kafka.Kafka", str(self._config)])
        deadline = time.monotonic() + _START_SECONDS
        while _READY not in self._output():
            if not self.running or time.monotonic() > deadline:
                raise BrokerError(f"Kafka did not start:\n{self._output()[-4000:].decode(errors='replace')}")
            time.sleep(0.1)

    def stop(self) -> None:
        if self._process is not None:
            self._process.terminate()
            try:
                self._process.wait(30)
            except subprocess.TimeoutExpired:
                self._process.kill()
                self._process.wait()
            self._process = None

    @property
    def running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def _launch(self, arguments: list[str]) -> None:
        with self._log.open("wb") as log:
            command = self._command(arguments, publish=True)
            self._process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=subprocess.STDOUT)

    def _output(self) -> bytes:
        return self._log.read_bytes()

    def _java(self, arguments: list[str]) -> list[str]:
        return [*_JAVA, "-cp", "/opt/kafka/libs/*" if uses_docker() else f"{jars()}/*", *self._logging(), *arguments]

    def _logging(self) -> list[str]:
        return ["-Dlog4j2.level=INFO"] if uses_docker() else ["-Dorg.slf4j.simpleLogger.showDateTime=true"]

    def _command(self, arguments: list[str], publish: bool = False) -> list[str]:
        if not uses_docker():
            return self._java(arguments)
        ports = [f"--publish=127.0.0.1:{port}:{port}" for port in self.ports.values() if publish]
        place = [f"--user={os.getuid()}:{os.getgid()}", f"--volume={self.folder}:{self.folder}"]
        return ["docker", "run", "--rm", *place, *ports, IMAGE, *self._java(arguments)]

    def _format(self) -> None:
        # In a container, only the published ports can be reached, and those only from loopback.
        host = "0.0.0.0" if uses_docker() else "127.0.0.1"
        private = [f"CONTROLLER://127.0.0.1:{self._controller}", f"INTERNAL://127.0.0.1:{self._internal}"]
        properties = {
            "listeners": ",".join([*private, *(f"{name}://{host}:{port}" for name, port in self.ports.items())]),
            "advertised.listeners": ",".join(
                [*private, *(f"{name}://127.0.0.1:{port}" for name, port in self.ports.items())]
            ),
            "controller.quorum.bootstrap.servers": f"127.0.0.1:{self._controller}",
            "log.dirs": str(self.folder / "data"),
            **self.properties,
        }
        lines = "".join(f"{key}={value}\n" for key, value in properties.items())
        self._config.write_text((_FILES / "server.properties").read_text() + lines)
        cluster = base64.urlsafe_b64encode(b"\x10" + uuid.uuid4().bytes[1:]).decode().rstrip("=")
        options = ["--standalone", "--cluster-id", cluster, "--config", str(self._config), *self.format_options]
        _run(self._command(["kafka.tools.StorageTool", "format", *options]))


def main() -> int:
    parser = argparse.ArgumentParser(description="Run one Apache Kafka broker until Ctrl-C or SIGTERM.")
    parser.add_argument("--port", type=int, default=9092)
    port = parser.parse_args().port
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except (OSError, OverflowError) as error:
        print(f"Port {port} cannot be used ({error}); choose another with PORT=.", file=sys.stderr)
        return 1
    try:
        with LocalBroker(port) as broker:
            print(f"Kafka is ready on {broker.address}, with its data in {broker.folder}.", flush=True)
            try:
                while broker.running:
                    time.sleep(0.5)
            finally:
                # A second signal must not cut the clean-up short.
                signal.signal(signal.SIGTERM, signal.SIG_IGN)
                signal.signal(signal.SIGINT, signal.SIG_IGN)
            raise BrokerError("Kafka stopped by itself.")
    except KeyboardInterrupt:
        return 0
    except BrokerError as error:
        print(error, file=sys.stderr)
        return 1


if __name__ == "__main__":
    sys.exit(main())
