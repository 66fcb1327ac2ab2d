"""The client on confluent-kafka, which wraps librdkafka."""

import time

from confluent_kafka import KafkaError
from confluent_kafka.admin import NewTopic  # pyright: ignore[reportPrivateImportUsage]

from ..client import CHECK_SECONDS, Client
from ..consumer import Consumer
from ..errors import SettingsRefused
from ..producer import DELIVERY_SECONDS, Producer
from .confluent_consumer import ConfluentConsumer
from .confluent_network import start_admin
from .confluent_producer import ConfluentProducer


class ConfluentClient(Client):
    def check(self) -> None:
        handle, deadline = start_admin(self), time.monotonic() + CHECK_SECONDS
        with handle.asking("let us in") as admin:
            answer = admin.describe_cluster(request_timeout=CHECK_SECONDS)
            while not answer.done() and time.monotonic() < deadline + 1:
                admin.poll(0.02)
                if error := handle.final_error():
                    raise error
            if not answer.done():
                raise self.unreachable("timed out")
            self.remember((node.id, node.host, node.port) for node in answer.result().nodes)

    def consumer(self, topic: str, group: str | None = None) -> Consumer:
        return ConfluentConsumer(self, topic, group)

    def producer(self) -> Producer:
        return ConfluentProducer(self)

    def _create_topic(self, name: str, partitions: int | None, config: dict[str, str]) -> None:
        doing = f"create the topic {name}"
        with start_admin(self).asking(doing) as admin:
            wanted = NewTopic(name, partitions or -1, config=config)
            error = admin.create_topics([wanted], request_timeout=DELIVERY_SECONDS)[name].exception()
            if error and error.args[0].code() in (KafkaError.INVALID_CONFIG, KafkaError.POLICY_VIOLATION):
                raise SettingsRefused(str(self.refused(doing, error.args[0].str())))
            if error and error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                raise error
