"""The client on confluent-kafka, which wraps librdkafka."""

import time
from concurrent.futures import Future
from typing import Any

from confluent_kafka import KafkaError
from confluent_kafka.admin import NewTopic  # pyright: ignore[reportPrivateImportUsage]

from ..client import CHECK_SECONDS, Client
from ..consumer import Consumer
from ..errors import SettingsRefused
from ..producer import DELIVERY_SECONDS, Producer
from .confluent_consumer import ConfluentConsumer
from .confluent_network import Handle, start_admin
from .confluent_producer import ConfluentProducer

# How long a question may go unanswered before another client asks it too.
_HEAD_START_SECONDS = 0.5


class ConfluentClient(Client):
    def check(self) -> None:
        """librdkafka asks the broker that is named as controller, which is any of them and may be frozen."""
        began, asked = time.monotonic(), list[tuple[Handle, Future[Any]]]()
        while (waited := time.monotonic() - began) < CHECK_SECONDS + 1:
            if len(asked) * _HEAD_START_SECONDS <= waited < CHECK_SECONDS:
                handle = start_admin(self)
                asked.append((handle, handle.native.describe_cluster(request_timeout=CHECK_SECONDS)))
            for handle, answer in asked:
                with handle.asking("let us in") as admin:
                    admin.poll(0)
                    if error := handle.final_error():
                        raise error
                    if answer.done():
                        self.remember((node.id, node.host, node.port) for node in answer.result().nodes)
                        return
            time.sleep(0.01)
        raise self.unreachable("timed out")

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
