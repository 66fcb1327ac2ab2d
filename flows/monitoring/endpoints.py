"""Serves Prometheus /metrics and /healthz for a running stream."""

import logging
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from ...connectors.kafka.outbox_sender import OutboxSender
from ...schemas.errors import InputError
from ...schemas.settings import Settings, split_address
from ...schemas.times import SECOND
from ..cluster.context import ProcessContext
from ..sources.fleet import FleetWatch
from ..status import Status

_SECONDS_WITHOUT_BROKER = 15
_SECONDS_WITHOUT_SNAPSHOT = 60

_log = logging.getLogger(__name__)


def health_problem(status: Status, interval: timedelta) -> str | None:
    if status.watermark is None:
        return "starting"
    if time.monotonic() - status.snapshot_at > _SECONDS_WITHOUT_SNAPSHOT + 5 * interval.total_seconds():
        return "the flow has stalled"
    if time.time() - status.watermark.surveyed_at / SECOND > _SECONDS_WITHOUT_BROKER + interval.total_seconds():
        return "the broker does not answer"
    return None


def _problems(senders: dict[ProcessContext, OutboxSender], interval: timedelta) -> Iterator[str]:
    if troubles := next(iter(senders)).root.troubles:
        # All else that looks wrong follows from these.
        yield from troubles
        return
    for member, sender in senders.items():
        if problem := health_problem(member.status.now, interval) or sender.status().problem:
            yield f"{member.label}: {problem}" if member.label else problem


@contextmanager
def monitoring(
    settings: Settings, senders: dict[ProcessContext, OutboxSender], interval: timedelta, watch: FleetWatch
) -> Iterator[None]:
    if settings.http is None:
        yield
        return

    from .metrics import CONTENT_TYPE, render_metrics

    host, port = split_address(settings.http)

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            route, kind = self.path.partition("?")[0], "text/plain; charset=utf-8"
            if route == "/metrics":
                code, body, kind = (
                    HTTPStatus.OK,
                    render_metrics({member: sender.status() for member, sender in senders.items()}, watch.broken),
                    CONTENT_TYPE,
                )
            elif route == "/healthz":
                problem = "; ".join(_problems(senders, interval))
                code, body = (
                    HTTPStatus.SERVICE_UNAVAILABLE if problem else HTTPStatus.OK,
                    f"{problem or 'ok'}\n".encode(),
                )
            else:
                code, body = HTTPStatus.NOT_FOUND, b"Try /metrics or /healthz.\n"
            self.send_response(code)
            self.send_header("Content-Type", kind)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, format: str, *args: Any) -> None:
            pass

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

        def handle_error(self, request: Any, client_address: Any) -> None:
            _log.debug("A request failed.", exc_info=True)

    try:
        server = Server((host, port), Handler)
    except OSError as error:
        raise InputError(f"--http is {settings.http}, but we cannot listen there: {error.strerror}.") from None
    with server:
        threading.Thread(target=server.serve_forever, args=[0.1], name="spacefluid-http", daemon=True).start()
        _log.info(
            "Serving /metrics and /healthz on http://%s:%d.", settings.http.rpartition(":")[0], server.server_port
        )
        try:
            yield
        finally:
            server.shutdown()
