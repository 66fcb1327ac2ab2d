"""The default client, on kafka-python."""

# pyright bundles stubs for kafka-python 2, which lack what 3 has added.
# pyright: reportAttributeAccessIssue=false, reportArgumentType=false

from typing import Any

from kafka import errors

from ..client import CHECK_SECONDS, Client
from ..consumer import Consumer
from ..producer import Producer
from .python_network import explained, start, start_admin


class PythonClient(Client):
    def start(self, kind: Any, defaults: dict[str, Any]) -> Any:
        return start(self, kind, defaults)

    def check(self) -> None:
        with explained(self, "let us in"), start_admin(self, CHECK_SECONDS) as admin:
            try:
                admin.describe_topics([])
            except errors.RetriableError:
                listed = ", ".join(f"{broker.host}:{broker.port}" for broker in admin._manager.cluster.brokers())
                raise self.unreachable(f"its advertised.listeners send clients on to {listed}") from None

    # Imported late, so that a wrong address or password is reported before numba has loaded.
    def consumer(self, topic: str, group: str | None = None) -> Consumer:
        from .python_consumer import PythonConsumer

        return PythonConsumer(self, topic, group)

    def producer(self) -> Producer:
        from .python_producer import PythonProducer

        return PythonProducer(self)

    def _create_topic(self, name: str, partitions: int | None, config: dict[str, str]) -> None:
        with explained(self, f"create the topic {name}"), start_admin(self) as admin:
            wanted = {name: {"num_partitions": partitions or -1, "configs": config}}
            (topic,) = admin.create_topics(wanted, raise_errors=False)["topics"]
            error = errors.for_code(topic["error_code"])
            if error not in (errors.NoError, errors.TopicAlreadyExistsError):
                raise error()
