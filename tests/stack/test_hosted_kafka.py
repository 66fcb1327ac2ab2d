"""Apache Kafka, set up to impose the documented limits of Azure Event Hubs and Amazon MSK Serverless."""

import os
import subprocess
from contextlib import closing

import pytest
from support.broker import jars, private_broker
from support.topics import CLIENTS, admin, connect, read_topic, send

from spacefluid.schemas import SpacefluidError

pytestmark = [pytest.mark.xdist_group("hosted"), pytest.mark.parametrize("library", CLIENTS)]

POLICY = """
import org.apache.kafka.common.errors.*;

public class Policy implements org.apache.kafka.server.policy.CreateTopicPolicy {
    public void validate(RequestMetadata topic) {
        if (topic.topic().startsWith("banned")) throw new PolicyViolationException("Ask the platform team");
        for (String name : new String[] {"segment.ms", "min.compaction.lag.ms"})
            if (topic.configs().containsKey(name)) throw new InvalidConfigurationException("Leave " + name + " to us");
    }
    public void configure(java.util.Map<String, ?> settings) {}
    public void close() {}
}
"""


@pytest.fixture(scope="module")
def hosted():
    broker = private_broker()
    (source := broker.folder / "Policy.java").write_text(POLICY)
    subprocess.run(["javac", "-proc:none", "-cp", f"{jars()}/*", source], check=True)
    java = broker._java
    broker._java = lambda arguments: [f"{word}:{broker.folder}" if "/*" in word else word for word in java(arguments)]
    broker.properties = {"socket.request.max.bytes": "1046528", "create.topic.policy.class.name": "Policy"}
    with broker:
        yield broker


def test_no_request_is_too_large(hosted, library, topic):
    client, count = connect(hosted.address, library), 8000
    client.ensure_topic(topic, 16)
    values = [*(os.urandom(1000) for _ in range(count)), b"x" * 1_000_000]
    send(client, topic, [b"%d" % number for number in range(len(values))], values)
    assert sorted(value for *_, value in read_topic(client, topic)) == sorted(values)
    assert b"InvalidReceiveException" not in hosted._output()


def test_a_topic_is_compacted_without_the_settings_that_are_forbidden(hosted, library, topic, caplog):
    client = connect(hosted.address, library)
    assert client.ensure_topic(topic, 1, compacted=True) == 1
    with closing(client.consumer(topic)) as consumer:
        assert consumer.setting("cleanup.policy") == "compact"
    assert "Leave segment.ms to us" in caplog.text


def test_a_refusal_has_the_broker_s_reason(hosted, library, topic):
    client = connect(hosted.address, library)
    with pytest.raises(SpacefluidError, match="create the topic banned: Ask the platform team"):
        client.ensure_topic("banned", 1, compacted=True)
    with closing(admin(hosted.address)) as asked:
        asked.create_topics({topic: {"num_partitions": 1, "configs": {"cleanup.policy": "compact"}}})
    client.ensure_topic(topic)
    # librdkafka keeps the broker's words on a record to itself.
    with pytest.raises(SpacefluidError, match="validate record" if library == "confluent" else "without key"):
        send(client, topic, [None], [b"1"])
