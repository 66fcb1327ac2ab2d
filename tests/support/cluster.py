"""Three Apache Kafka brokers on loopback, and the troubles that a test can give them.

The controller is a fourth node, so that any two brokers can be down. The nodes run on Java, never in containers,
because a test freezes one with a signal. To keep a cluster between runs of pytest, start it with

    PYTHONPATH=tests python -m support.cluster FOLDER

and set TEST_KAFKA_CLUSTER=FOLDER.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from kafka import KafkaAdminClient, TopicPartition, errors
from kafka.protocol.admin import AlterClientQuotasRequest
from support.broker import free_ports, jars

CONTROLLER = 0
BROKERS = (1, 2, 3)
# A killed or frozen broker leads its partitions for this long.
SESSION_SECONDS = 4

_JAVA = ["java", "-Xmx300m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData"]
_READY = b"Kafka Server started"
_PATIENCE_SECONDS = 180
_PROPERTIES = {
    "controller.listener.names": "CONTROLLER",
    "listener.security.protocol.map": "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT",
    "default.replication.factor": 3,
    "min.insync.replicas": 2,
    "auto.create.topics.enable": "false",
    "auto.leader.rebalance.enable": "false",
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.num.partitions": 1,
    "broker.heartbeat.interval.ms": 300,
    "broker.session.timeout.ms": SESSION_SECONDS * 1000,
    "controller.quorum.election.timeout.ms": 200,
    "replica.fetch.backoff.ms": 100,
    "num.network.threads": 2,
    "num.io.threads": 3,
    "log.cleaner.dedupe.buffer.size": 8 << 20,
    "log.index.size.max.bytes": 1 << 20,
}


class Cluster:
    """All that it knows is in its folder, so another process can take it over."""

    def __init__(self, folder):
        self.folder = Path(folder).resolve()
        self._ports = json.loads((self.folder / "ports.json").read_text())
        self._children = {}
        self.address = self.addresses(*BROKERS)

    def addresses(self, *nodes):
        return ",".join(f"127.0.0.1:{self._ports[node]}" for node in nodes)

    def launch(self, *nodes):
        """Starts those that are down, and does not wait for them."""
        for node in nodes:
            if not self._pid(node):
                with self._file(node, "log").open("wb") as log:
                    command = _java("kafka.Kafka", self._file(node, "properties"))
                    self._children[node] = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
                self._file(node, "pid").write_text(str(self._children[node].pid))

    def start(self, *nodes):
        """Returns once they take requests."""
        self.launch(*nodes)
        for node in nodes:
            _wait(lambda node=node: self.is_up(node) or not self._pid(node), f"node {node} to start")
            assert self._pid(node), self._file(node, "log").read_text()[-4000:]

    def stop(self, *nodes):
        """A broker that is stopped hands its partitions over first."""
        self._end(nodes, signal.SIGTERM)

    def kill(self, *nodes):
        self._end(nodes, signal.SIGKILL)

    def freeze(self, node):
        """Its port still accepts connections, and nothing answers on them."""
        self._file(node, "frozen").touch()
        os.kill(self._pid(node), signal.SIGSTOP)

    def thaw(self, node):
        os.kill(self._pid(node), signal.SIGCONT)
        self._file(node, "frozen").unlink()

    def is_up(self, node):
        alive = self._pid(node) and not self._file(node, "frozen").exists()
        return bool(alive) and _READY in self._file(node, "log").read_bytes()

    def heal(self):
        """Returns once all three brokers serve."""
        for node in BROKERS:
            if self._file(node, "frozen").exists():
                self.thaw(node)
        self.start(CONTROLLER, *BROKERS)
        # Each question goes to a broker at random, and one that was frozen may not know yet that it is back.
        listed = partial(self._ask, lambda admin: admin.describe_cluster()["brokers"])
        _wait(lambda: all(len(listed()) == 3 for _ in range(8)), "three brokers")

    def admin(self):
        return KafkaAdminClient(
            bootstrap_servers=self.addresses(*filter(self.is_up, BROKERS)).split(","), request_timeout_ms=5000
        )

    def create_topic(self, name, replicas=((1, 2, 3), (2, 3, 1), (3, 1, 2)), config=None):
        """`replicas` has each partition's brokers, its leader first."""
        wanted = {"assignments": dict(enumerate(map(list, replicas))), "configs": config or {}}

        def create(admin):
            # An attempt that seemed to fail may have made it.
            with suppress(errors.TopicAlreadyExistsError):
                admin.create_topics({name: wanted}, timeout_ms=30_000)

        self._ask(create)
        self._wait_for_all_to_list(name, len(replicas))

    def delete_topic(self, name):
        def delete(admin):
            with suppress(errors.UnknownTopicOrPartitionError):
                admin.delete_topics([name], timeout_ms=30_000)

        self._ask(delete)
        self._wait_for_all_to_list(name, 0)

    def partitions(self, topic):
        """Each partition's leader, which is -1 if it has none, and its set of in-sync replicas."""
        (found,) = self._ask(lambda admin: admin.describe_topics([topic]))
        return {here["partition_index"]: (here["leader_id"], set(here["isr_nodes"])) for here in found["partitions"]}

    def wait_for(self, topic, partition, leader=None, in_sync=None):
        def reached():
            found_leader, found_in_sync = self.partitions(topic)[partition]
            return leader in (None, found_leader) and in_sync in (None, found_in_sync)

        _wait(reached, f"partition {partition} of {topic} to have leader {leader} and replicas {in_sync} in sync")

    def move_leader(self, topic, partition, node):
        """To one of its replicas, as soon as that is in sync."""

        def move(admin):
            (found,) = admin.describe_topics([topic])
            (here,) = (here for here in found["partitions"] if here["partition_index"] == partition)
            if here["leader_id"] != node:
                order = sorted(here["replica_nodes"], key=node.__ne__)
                admin.alter_partition_reassignments({TopicPartition(topic, partition): order})
                admin.elect_leaders(0, {topic: [partition]})
            return here["leader_id"] == node

        _wait(lambda: self._ask(move), f"broker {node} to lead partition {partition} of {topic}")

    def elect_uncleanly(self, topic, partition, node):
        """Of a partition with no leader, as soon as this replica is back."""

        def elect(admin):
            with suppress(errors.ElectionNotNeededError):
                admin.elect_leaders(1, {topic: [partition]})

        _wait(lambda: self._ask(elect) or self.partitions(topic)[partition][0] == node, f"broker {node} to be elected")

    def set_quota(self, client_id, *, produce=None, fetch=None):
        """Bytes a second on each broker. None lifts a quota."""
        entry = AlterClientQuotasRequest.EntryData
        rates = {"producer_byte_rate": produce, "consumer_byte_rate": fetch}
        changes = [entry.OpData(key=key, value=float(rate or 0), remove=rate is None) for key, rate in rates.items()]
        entity = entry.EntityData(entity_type="client-id", entity_name=client_id)
        request = AlterClientQuotasRequest(entries=[entry(entity=[entity], ops=changes)], validate_only=False)

        async def alter(admin):
            return await admin._manager.send(request)

        (answer,) = self._ask(lambda admin: admin._manager.run(alter, admin)).entries
        assert not answer.error_code, answer

    def _ask(self, ask):
        """Tries again while the brokers' view of each other is out of date."""

        def attempt():
            with suppress(errors.RetriableError, errors.UnknownBrokerIdError), self.admin() as admin:
                return [ask(admin)]

        return _wait(attempt, "the cluster to answer")[0]

    def _wait_for_all_to_list(self, topic, count):
        # Each question goes to a broker at random, and each broker learns of a change in its own time.
        _wait(lambda: all(len(self.partitions(topic)) == count for _ in range(8)), f"{count} partitions of {topic}")

    def _end(self, nodes, how):
        for node in nodes:
            self._file(node, "frozen").unlink(missing_ok=True)
            if pid := self._pid(node):
                os.kill(pid, how)
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGCONT)
        _wait(lambda: not any(map(self._pid, nodes)), f"nodes {nodes} to end")

    def _pid(self, node):
        """None if it is down."""
        file = self._file(node, "pid")
        pid = int(file.read_text()) if file.exists() else None
        if (child := self._children.get(node)) and child.pid == pid:
            return pid if child.poll() is None else None
        # Another process started it, and its number may have been given out again since.
        listed = pid and subprocess.run(["ps", "-ww", "-o", "args=", "-p", str(pid)], capture_output=True).stdout
        return pid if listed and bytes(self._file(node, "properties")) in listed else None

    def _file(self, node, kind):
        return self.folder / f"{node}.{kind}"


@contextmanager
def private_cluster(folder=None):
    """A new cluster, which is removed with its data at the end."""
    folder = Path(folder or tempfile.mkdtemp(prefix="spacefluid-cluster-"))
    _format(folder)
    cluster = Cluster(folder)
    try:
        cluster.heal()
        yield cluster
    finally:
        cluster.kill(*BROKERS, CONTROLLER)
        shutil.rmtree(folder)


def _format(folder):
    ports, tools = free_ports(4), []
    (folder / "ports.json").write_text(json.dumps(ports))
    for node, port in enumerate(ports):
        role, listener = ("broker", "PLAINTEXT") if node in BROKERS else ("controller", "CONTROLLER")
        properties = _PROPERTIES | {
            "node.id": node,
            "process.roles": role,
            "listeners": f"{listener}://127.0.0.1:{port}",
            "controller.quorum.voters": f"{CONTROLLER}@127.0.0.1:{ports[CONTROLLER]}",
            "log.dirs": folder.resolve() / f"{node}.data",
        }
        file = folder / f"{node}.properties"
        file.write_text("".join(f"{key}={value}\n" for key, value in properties.items()))
        command = _java("kafka.tools.StorageTool", "format", "--cluster-id", "spacefluid-test-AAAAAA", "--config", file)
        tools.append(subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True))
    for tool in tools:
        output = tool.communicate()[0]
        assert tool.returncode == 0, output


def _java(*arguments):
    return [*_JAVA, "-cp", f"{jars()}/*", "-Dorg.slf4j.simpleLogger.showDateTime=true", *map(str, arguments)]


def _wait(condition, what):
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)
    return result


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    Path(sys.argv[1]).mkdir(parents=True)
    with suppress(KeyboardInterrupt), private_cluster(sys.argv[1]) as running:
        print(f"Kafka is ready on {running.address}. Set TEST_KAFKA_CLUSTER={running.folder}.", flush=True)
        signal.pause()
