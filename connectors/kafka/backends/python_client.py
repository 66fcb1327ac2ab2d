"""The default client, on kafka-python."""

# pyright bundles stubs for kafka-python 2, which lack what 3 has added.
# pyright: reportAttributeAccessIssue=false, reportArgumentType=false

from kafka import errors

from ..client import CHECK_SECONDS, Client
from ..consumer import Consumer
from ..errors import SettingsRefused
from ..producer import Producer
from .python_network import explained, start_admin, with_reason


class PythonClient(Client):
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
        doing = f"create the topic {name}"
        with explained(self, doing), start_admin(self) as admin:
            wanted = {name: {"num_partitions": partitions or -1, "configs": config}}
            (topic,) = admin.create_topics(wanted, raise_errors=False)["topics"]
            error = with_reason(errors.for_code(topic["error_code"])(topic.get("error_message") or None))
            if isinstance(error, errors.InvalidConfigurationError | errors.PolicyViolationError):
                raise SettingsRefused(str(self.refused(doing, error.message)))
            if not isinstance(error, errors.NoError | errors.TopicAlreadyExistsError):
                raise error
