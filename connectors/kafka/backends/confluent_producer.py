"""The producer on confluent-kafka."""

from collections.abc import Callable
from typing import Any

import confluent_kafka as confluent
from confluent_kafka import KafkaError, KafkaException

from ..client import Client
from ..consumer import CALL_SECONDS
from ..producer import LARGEST_MESSAGE_BYTES, LIBRARY_TIMEOUT_MS, SEND_BUFFER_BYTES, Column, Producer, binary
from .confluent_network import Handle

_CONFIG = {
    "enable.idempotence": True,
    "partitioner": "murmur2_random",
    "linger.ms": 10,
    "batch.size": 256 * 1024,
    "message.max.bytes": LARGEST_MESSAGE_BYTES,
    "queue.buffering.max.kbytes": (SEND_BUFFER_BYTES + LARGEST_MESSAGE_BYTES) // 1024,
    "queue.buffering.max.messages": 50_000,
    "message.timeout.ms": LIBRARY_TIMEOUT_MS,
    "allow.auto.create.topics": False,
    "topic.metadata.propagation.max.ms": CALL_SECONDS * 1000,
}


class ConfluentProducer(Producer):
    def __init__(self, client: Client) -> None:
        super().__init__(client.consumer)
        self._client = client
        self._sender: Handle | None = None
        self._topic = ""
        self._written: dict[tuple[str, int], int] = {}
        self._failures: list[tuple[str, KafkaError]] = []

    def send(self, topic: str, keys: Column, values: Column, partition: int | None = None) -> None:
        written, failures, patience = self._written, self._failures, self.patience
        self._topic = topic

        def delivered(error: KafkaError | None, message: Any) -> None:
            if error is None:
                written[topic, message.partition()] = message.offset() + 1
            elif not failures:
                failures.append((topic, error))

        config = _CONFIG | {"throttle_cb": lambda event: patience.note_throttle(event.throttle_time)}
        self._sender = self._sender or Handle(self._client, confluent.Producer, config)
        sender, place = self._sender.native, -1 if partition is None else int(partition)
        produce = sender.produce
        for key, value in zip(binary(keys).to_pylist(), binary(values).to_pylist(), strict=True):
            while True:
                try:
                    produce(topic, value, key, place, delivered)
                    break
                except BufferError:
                    self._await_answer(sender.poll)
                except KafkaException as error:
                    failures.append((topic, error.args[0]))
                self._raise_failure()
        sender.poll(0)
        self._raise_failure()

    def flush(self) -> dict[tuple[str, int], int]:
        while self._sender and not self._failures and len(self._sender.native):
            self._await_answer(self._sender.native.flush)
        self._raise_failure()
        written = dict(self._written)
        self._written.clear()
        return written

    def _await_answer(self, serve: Callable[[float], object]) -> None:
        assert self._sender
        sender, before = self._sender.native, dict(self._written)

        def answered() -> bool:
            serve(0.05)
            return bool(self._failures) or self._written != before or not len(sender)

        if not self.patience.wait(answered):
            self._failures.append((self._topic, KafkaError(KafkaError._MSG_TIMED_OUT)))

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
