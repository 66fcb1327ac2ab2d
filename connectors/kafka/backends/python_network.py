"""Starts kafka-python's clients so that no call hangs, and says why one failed.

Left alone, the library retries a refused login until it reports a time-out, waits for ever on a silent TLS peer,
spends all its time on one frozen broker, and leaks a thread when a constructor fails.
"""

# pyright bundles stubs for kafka-python 2, which lack what 3 has added.
# pyright: reportAttributeAccessIssue=false, reportArgumentType=false

import json
import math
import random
import socket
import ssl
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from difflib import get_close_matches
from functools import partial
from typing import Any, Literal

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, errors
from kafka.net.compat import KafkaNetClient
from kafka.net.manager import KafkaConnectionManager
from kafka.net.sasl.oauth import AbstractTokenProvider
from kafka.net.selector import NetworkSelector

from ....schemas.errors import InputError, SpacefluidError
from ..client import Client
from ..consumer import CALL_SECONDS
from ..oauth import Tokens

_RECEIVE_BYTES = 256 * 1024
# How long a broker may take to answer before the next is tried beside it.
_HEAD_START_SECONDS = 0.25
_LOGIN_ERRORS = errors.SaslAuthenticationFailedError, errors.UnsupportedSaslMechanismError
_KNOWN_OPTIONS = {
    key: default
    for kind in (KafkaAdminClient, KafkaProducer, KafkaConsumer)
    for key, default in kind.DEFAULT_CONFIG.items()
}


def _is_final(error: BaseException | None) -> bool:
    return isinstance(error, _LOGIN_ERRORS) or "certificate" in str(error).lower()


class _Connections(KafkaConnectionManager):
    def __init__(self, client: Client, net: NetworkSelector, **config: Any) -> None:
        super().__init__(net, socket_connection_setup_timeout_ms=CALL_SECONDS * 1000, **config)
        # The library accepts this setting, but does not pass it on.
        self.cluster.config["allow_auto_create_topics"] = config.get("allow_auto_create_topics", False)
        self._last_error: BaseException | None = None
        self._seeds = [broker.node_id for broker in self.cluster.bootstrap_brokers()]
        self.cluster.add_listener(
            lambda cluster: client.remember((broker.node_id, broker.host, broker.port) for broker in cluster.brokers())
        )

    async def _do_bootstrap(self, deadline: float | None) -> Literal[True]:
        deadline = deadline or math.inf
        while seed := await self._first_to_answer(self._seeds, deadline):
            self.cluster.bootstrap_brokers = lambda seed=seed: [self.cluster.broker_metadata(seed)]
            with suppress(errors.KafkaTimeoutError):
                await super()._do_bootstrap(min(deadline, time.monotonic() + CALL_SECONDS))
                # Requests go to a broker that is connected, if there is one, and else to any.
                brokers = [broker.node_id for broker in self.cluster.brokers()]
                random.shuffle(brokers)
                await self._first_to_answer(brokers, min(deadline, time.monotonic() + 4 * _HEAD_START_SECONDS))
                return True
        raise errors.KafkaTimeoutError("no broker answered in time")

    async def _first_to_answer(self, nodes: list[Any], deadline: float) -> Any:
        began, tried = time.monotonic(), {}
        while not self.closed and (now := time.monotonic()) < deadline:
            for node in nodes[: 1 + int((now - began) / _HEAD_START_SECONDS)]:
                if node in tried and tried[node].closed:
                    # Without this, a peer that hangs up at once would be called again at once.
                    del tried[node]
                    self.update_backoff(node)
                with suppress(errors.NodeNotReadyError, errors.UnknownBrokerIdError):
                    tried[node] = self.get_connection(
                        node, refresh_metadata_on_err=False, reset_backoff_on_connect=False
                    )
                    if tried[node].connected:
                        self.reset_backoff(node)
                        for other in tried.keys() - {node}:
                            tried[other].close()
                        return node
            await self._net.sleep(0.002 if now - began < _HEAD_START_SECONDS else 0.02)
        return None

    def least_loaded_node(self) -> Any:
        """Once all the brokers that were last listed have failed, others may have come back in their place."""
        if all(broker.node_id in self._backoff for broker in self.cluster.brokers()) and random.random() < 0.5:
            return random.choice(self._seeds)
        return super().least_loaded_node()

    def get_connection(self, node_id: Any, *arguments: Any, **keywords: Any) -> Any:
        starting = self.cluster.is_bootstrap(node_id)
        if starting and self._last_error is not None and _is_final(self._last_error):
            raise self._last_error
        connection = super().get_connection(node_id, *arguments, **keywords)
        if starting:
            connection.close_future.add_errback(self._note)
        return connection

    def _note(self, error: BaseException) -> None:
        if self._last_error is None or not isinstance(error, errors.KafkaTimeoutError):
            self._last_error = error

    def bootstrap(self, timeout_ms: int | None = None, refresh: bool = True) -> None:
        try:
            super().bootstrap(timeout_ms, refresh)
        except errors.KafkaTimeoutError as error:
            last = self._last_error
            raise (last if last and _is_final(last) else errors.KafkaConnectionError(last or error)) from None

    async def _build_transport(self, node: Any, timeout_at: float | None = None) -> Any:
        seconds = CALL_SECONDS if timeout_at is None else max(timeout_at - time.monotonic(), 0)
        transport = await self.wait_for(self.call_soon(super()._build_transport, node, timeout_at), seconds * 1000)
        transport._sock_recv = partial(_receive, transport._sock)
        return transport


def _receive(connection: socket.socket) -> tuple[bytes, Exception | None]:
    """The library's own gives up the GIL every 4 KiB, and drops bytes that come with a hang-up, as a refusal can."""
    chunks: list[bytes] = []
    try:
        while chunk := connection.recv(_RECEIVE_BYTES):
            chunks.append(chunk)
        failure = errors.KafkaConnectionError("socket disconnected")
    except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
        failure = None
    except OSError as error:
        failure = errors.KafkaConnectionError(error)
    return b"".join(chunks), None if chunks else failure


class _TokenProvider(AbstractTokenProvider):
    def __init__(self, tokens: Tokens, extensions: dict[str, str]) -> None:
        # Here a failure reaches the caller as it is.
        tokens.current()
        self._tokens, self._extensions = tokens, extensions

    def token(self) -> str:  # pyright: ignore[reportIncompatibleMethodOverride]
        try:
            return self._tokens.current().text
        except SpacefluidError as error:
            # The library tries again, while the next client that starts reports the cause.
            raise errors.KafkaConnectionError(str(error)) from None

    def extensions(self) -> dict[str, str]:
        return self._extensions


def _shared_config(client: Client) -> dict[str, Any]:
    """What all three kinds of client are given, before their own defaults and the user's options."""
    settings = client.settings
    config: dict[str, Any] = {
        "bootstrap_servers": client.addresses(),
        "client_id": "spacefluid",
        "security_protocol": settings.protocol,
        "bootstrap_timeout_ms": CALL_SECONDS * 1000,
        "reconnect_backoff_max_ms": 1000,
        "metrics_enabled": False,
    }
    # A context would override the library's own ssl_* settings.
    if any(key.startswith("ssl") for key in settings.options):
        password = settings.tls_key_password and settings.tls_key_password.get_secret_value()
        files = {"ssl_cafile": settings.tls_ca, "ssl_certfile": settings.tls_cert, "ssl_keyfile": settings.tls_key}
        config |= files | {"ssl_password": password}
    else:
        config["ssl_context"] = client.tls
    if settings.sasl_password is not None:
        config["sasl_mechanism"] = settings.sasl_mechanism
        config["sasl_plain_username"] = settings.sasl_username
        config["sasl_plain_password"] = settings.sasl_password.get_secret_value()
    if client.tokens:
        config["sasl_oauth_token_provider"] = _TokenProvider(client.tokens, settings.extensions)
    return config


def _parse_options(options: dict[str, str]) -> dict[str, Any]:
    """Keys may be written with dots, as in Kafka's own documentation."""
    parsed: dict[str, Any] = {}
    for written, text in options.items():
        key = written.replace(".", "_")
        if key not in _KNOWN_OPTIONS:
            hint = "".join(f"; did you mean {match}?" for match in get_close_matches(key, _KNOWN_OPTIONS, n=1))
            raise InputError(f"--kafka-option {written} is not a setting of kafka-python{hint or '.'}")
        default = _KNOWN_OPTIONS[key]
        try:
            if key == "api_version":
                parsed[key] = tuple(map(int, text.split(".")))
            elif isinstance(default, bool):
                parsed[key] = {"true": True, "false": False}[text.lower()]
            elif isinstance(default, int | float) or key.endswith("_bytes"):
                parsed[key] = int(text)
            elif default is None or isinstance(default, str):
                parsed[key] = None if text == "none" else text
            else:
                parsed[key] = json.loads(text)
        except (KeyError, ValueError):
            raise InputError(f"--kafka-option {written} is wrong: its value is not of the type it needs.") from None
    return parsed


def start(client: Client, kind: Any, defaults: dict[str, Any]) -> Any:
    """One of the library's three clients, with those of the settings that it knows."""
    config = _shared_config(client) | defaults | _parse_options(client.settings.options)
    networks: list[KafkaNetClient] = []

    def connect(**full: Any) -> KafkaNetClient:
        selector = NetworkSelector(**full)
        networks.append(KafkaNetClient(selector, _Connections(client, selector, **full)))
        return networks[0]

    try:
        return kind(**{key: config[key] for key in config.keys() & kind.DEFAULT_CONFIG.keys()}, kafka_client=connect)
    except BaseException as error:
        with suppress(Exception):
            networks[0].close()
        if isinstance(error, errors.KafkaConfigurationError | ValueError | TypeError):
            raise InputError(f"kafka-python does not accept --kafka-option: {client.scrubbed(str(error))}.") from None
        raise


def start_admin(client: Client, seconds: float = CALL_SECONDS) -> Any:
    timeouts = {"bootstrap_timeout_ms": seconds * 1000, "request_timeout_ms": CALL_SECONDS * 1000}
    return start(client, KafkaAdminClient, timeouts)


def with_reason(error: Any) -> Any:
    """For an error that was made of a broker's own explanation, so that `explain` shows that too."""
    if isinstance(error, errors.BrokerResponseError) and error.args and isinstance(error.args[0], str):
        error.message = f"{error.args[0].rstrip('.')} ({error.message})"
    return error


def explain(client: Client, doing: str, error: errors.KafkaError) -> SpacefluidError:
    if isinstance(error, _LOGIN_ERRORS):
        return client.login_refused()
    cause = error.args[0] if error.args and isinstance(error, errors.KafkaConnectionError) else error
    words = str(cause).removeprefix("KafkaConnectionError: ").partition(" (_ssl.c")[0]
    if isinstance(error, errors.BrokerResponseError):
        words = error.message or words
    if isinstance(error, errors.KafkaConnectionError) and _is_final(error):
        return client.tls_failed(words)
    if isinstance(error, errors.RetriableError | errors.KafkaProtocolError | errors.UnknownBrokerIdError):
        return client.unreachable(words)
    return client.refused(doing, words, by_access_rules=isinstance(error, errors.AuthorizationError))


@contextmanager
def explained(client: Client, doing: str) -> Iterator[None]:
    try:
        yield
    except errors.KafkaError as error:
        raise explain(client, doing, error) from None
    except OSError as error:
        raise client.unreachable(str(error)) from None
