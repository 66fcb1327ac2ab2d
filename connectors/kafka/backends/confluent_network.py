"""Starts librdkafka's clients, and says why one failed."""

import logging
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient

from ....schemas.broker import ClientSettings
from ....schemas.errors import InputError, SpacefluidError
from ..client import Client
from ..oauth import Tokens

# A request fails with _AUTHENTICATION when any login on its connection does; `final_error` says if that is for good.
_PASSING = re.compile(
    "TRANSPORT|NETWORK|TIMED_OUT|BROKERS_DOWN|DESTROY_BROKER|RESOLVE|LEADER|COORD|REPLICA|NOENT|NOT_AVAILABLE|STORAGE"
    "|UNKNOWN_(TOPIC|PART|BROKER)|^_AUTHENTICATION"
)
# Its own log repeats each retry and may hold credentials.
_SILENT = logging.Logger("librdkafka", logging.CRITICAL + 1)


def is_passing(error: KafkaError) -> bool:
    return error.retriable() or bool(_PASSING.search(error.name()))


def _token(tokens: Tokens, settings: ClientSettings, _: str | None) -> tuple[str, float, str, dict[str, str]]:
    try:
        text, _renew_at, expires_at = tokens.current()
    except SpacefluidError:
        # An exception would come out of whichever call polls next. This is refused, and librdkafka soon asks again.
        text, expires_at = "none", time.time() + 2
    return text, expires_at, settings.sasl_username or "", settings.extensions


def _config(client: Client, own: dict[str, Any]) -> dict[str, Any]:
    settings = client.settings
    config = {
        "bootstrap.servers": ",".join(client.addresses()),
        "client.id": "spacefluid",
        "security.protocol": settings.protocol,
        "reconnect.backoff.max.ms": 1000,
        "enable.metrics.push": False,
        "ssl.ca.location": settings.tls_ca and str(settings.tls_ca),
        "ssl.certificate.location": settings.tls_cert and str(settings.tls_cert),
        "ssl.key.location": settings.tls_cert and str(settings.tls_key or settings.tls_cert),
        "ssl.key.password": settings.tls_key_password and settings.tls_key_password.get_secret_value(),
        "sasl.mechanism": settings.sasl_username and settings.sasl_mechanism,
        "sasl.username": settings.sasl_username,
        "sasl.password": settings.sasl_password and settings.sasl_password.get_secret_value(),
    }
    if tokens := client.tokens:
        # Here a failure reaches the caller as it is.
        tokens.current()
        config |= {"sasl.username": None, "sasl.password": None, "oauth_cb": partial(_token, tokens, settings)}
    return {key: value for key, value in config.items() if value is not None} | own | settings.options


class Handle:
    """One librdkafka client. The cause of a failure comes by callback, while the call itself only times out."""

    def __init__(self, client: Client, kind: Callable[..., Any], config: dict[str, Any]) -> None:
        self._client = client
        self._errors: list[KafkaError] = []
        # The callback must not refer to this object, or dropping it would not close the connections.
        errors = self._errors

        def note(error: KafkaError) -> None:
            if error.code() != KafkaError._ALL_BROKERS_DOWN:
                errors[:] = [error]
            elif not errors:
                # It names the cause of every failure but this one.
                errors.append(KafkaError(KafkaError._TRANSPORT, "it hung up"))

        try:
            self.native = kind(_config(client, config) | {"error_cb": note, "logger": _SILENT})
        except KafkaException as error:
            # Its messages quote a wrong value, after the setting's name or before it.
            names = [key for key in client.settings.options if f'"{key}"' in error.args[0].str()]
            raise InputError(f"librdkafka does not accept --kafka-option {', '.join(names) or 'as given'}.") from None

    def final_error(self) -> SpacefluidError | None:
        for error in self._errors:
            if error.code() == KafkaError._AUTHENTICATION and "Disconnected" not in error.str():
                return self._client.login_refused()
            if found := re.search(r"certificate verify failed|alert [a-z ]*certificate[a-z ]*", error.str()):
                return self._client.tls_failed(found[0])
        return None

    def explain(self, doing: str, error: KafkaError) -> SpacefluidError:
        if is_passing(error):
            cause = self._errors[0] if self._errors and error.code() < 0 else error
            return self.final_error() or self._client.unreachable(cause.str().partition(" (after")[0])
        return self._client.refused(doing, error.str(), by_access_rules="AUTHORIZATION" in error.name())

    @contextmanager
    def asking(self, doing: str) -> Iterator[Any]:
        try:
            yield self.native
        except KafkaException as error:
            if isinstance(self.native, AdminClient):
                self.native.poll(0)
            raise self.explain(doing, error.args[0]) from None


def start_admin(client: Client) -> Handle:
    return Handle(client, AdminClient, {"allow.auto.create.topics": False})
