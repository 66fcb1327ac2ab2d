"""The producer on confluent-kafka."""

from typing import Any

import confluent_kafka as confluent
from confluent_kafka import KafkaError, KafkaException

from ..client import Client
from ..consumer import CALL_SECONDS
from ..producer import DELIVERY_SECONDS, LARGEST_MESSAGE_BYTES, SEND_BUFFER_BYTES, Column, Producer, binary
from .confluent_network import Handle

_CONFIG = {
    "enable.idempotence": True,
    "partitioner": "murmur2_random",
    "linger.ms": 10,
    "batch.size": 256 * 1024,
    "message.max.bytes": LARGEST_MESSAGE_BYTES,
    "queue.buffering.max.kbytes": (SEND_BUFFER_BYTES + LARGEST_MESSAGE_BYTES) // 1024,
    "queue.buffering.max.messages": 50_000,
    "message.timeout.ms": DELIVERY_SECONDS * 1000,
    "topic.metadata.propagation.max.ms": CALL_SECONDS * 1000,
}


class ConfluentProducer(Producer):
    def __init__(self, client: Client) -> None:
        super().__init__(client.consumer)
        self._client = client
        self._sender: Handle | None = None
        self._written: dict[tuple[str, int], int] = {}
        self._failures: list[tuple[str, KafkaError]] = []

    def send(self, topic: str, keys: Column, values: Column, partition: int | None = None) -> None:
        written, failures = self._written, self._failures

        def delivered(error: KafkaError | None, message: Any) -> None:
            if error is None:
                written[topic, message.partition()] = message.offset() + 1
            elif not failures:
                failures.append((topic, error))

        self._sender = self._sender or Handle(self._client, confluent.Producer, _CONFIG)
        sender, place = self._sender.native, -1 if partition is None else int(partition)
        produce = sender.produce
        for key, value in zip(binary(keys).to_pylist(), binary(values).to_pylist(), strict=True):
            while True:
                try:
                    produce(topic, value, key, place, delivered)
                    break
                except BufferError:
                    sender.poll(0.05)
                except KafkaException as error:
                    failures.append((topic, error.args[0]))
                self._raise_failure()
        sender.poll(0)
        self._raise_failure()

    def flush(self) -> dict[tuple[str, int], int]:
        # Every message is either acknowledged or timed out by librdkafka.
        while self._sender and not self._failures and self._sender.native.flush(0.1):
            pass
        self._raise_failure()
        written = dict(self._written)
        self._written.clear()
        return written

    def _raise_failure(self) -> None:
        if self._sender and self._failures:
            topic, error = self._failures[0]
            explained = self._sender.explain(f"take messages for {topic}", error)
            self._stop()
            raise explained

    def _stop(self) -> None:
        if self._sender:
            self._sender.native.purge(blocking=False)
            self._sender.native.poll(0)
        self._sender, self._written, self._failures = None, {}, []

    def close(self) -> None:
        self._stop()
        super().close()
