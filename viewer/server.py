"""The map over HTTP. It answers a fixed set of GET questions, whose only arguments are times, ids and a signal."""

import ipaddress
import logging
import socket
import socketserver
import sys
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from ..connectors.store.folder import Folder
from ..schemas.errors import SpacefluidError
from . import payloads, questions
from .basemap import Basemap
from .document import build_document
from .history import Span
from .live import LiveSignals, NotStored

_HEADERS = {
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class MapServer(socketserver.ThreadingTCPServer):
    """Listens once it is made; `serve_forever` answers. The folder need not exist yet."""

    allow_reuse_address = True
    request_queue_size = 64
    timeout = 0.2  # How long `handle_request` waits for one.

    def __init__(
        self,
        folder: Path,
        host: str,
        port: int,
        *,
        span: Span = (None, None),
        unit: str | None = None,
        zone: str | None = None,
        basemap: Basemap | None = None,
    ) -> None:
        if folder.is_file() or (Folder(folder).manifest_file.exists() and not Folder(folder).holds_signals):
            Folder(folder).manifest()
        self.live = LiveSignals(folder, span, unit, zone)
        self.page = build_document(None, basemap)
        self.host = host
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), _Handler)
        except OSError as error:
            raise SpacefluidError(f"Cannot listen on {host}:{port}: {error.strerror}; choose another --http.") from None
        self.on_loopback = _is_loopback(str(self.server_address[0]))

    @property
    def url(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"http://{host}:{self.server_address[1]}/"

    def process_request(self, request: Any, client_address: Any) -> None:
        # A stop waits for no query. The name tells `cli.app.main` not to shut the interpreter down under one.
        arguments = request, client_address
        threading.Thread(target=self.process_request_thread, args=arguments, name="spacefluid-map", daemon=True).start()

    def handle_error(self, request: Any, client_address: Any) -> None:
        # A browser hangs up whenever its tab closes.
        if not isinstance(sys.exception(), ConnectionError | TimeoutError):
            logging.getLogger(__name__).exception("A request failed.")


class _Handler(BaseHTTPRequestHandler):
    server: MapServer  # pyright: ignore[reportIncompatibleVariableOverride]
    timeout = 60

    def do_GET(self) -> None:
        if not self._is_meant_for_us():
            return self._send(HTTPStatus.FORBIDDEN, "This server answers only to localhost.")
        path, _, query = self.path.partition("?")
        if path == "/":
            return self._send(HTTPStatus.OK, self.server.page, "text/html")
        if path == "/healthz":
            return self._send(HTTPStatus.OK, "ok")
        try:
            name = path.removeprefix("/api/")
            answer = payloads.encode(questions.answer(self.server.live, name, dict(parse_qsl(query))))
        except questions.BadArgument as error:
            return self._send(HTTPStatus.BAD_REQUEST, str(error))
        except NotStored:
            return self._send(HTTPStatus.NOT_FOUND, "The folder does not hold that.")
        except (SpacefluidError, OSError) as error:
            return self._send(HTTPStatus.SERVICE_UNAVAILABLE, str(error))
        return self._send(HTTPStatus.OK, answer, "application/json")

    def do_HEAD(self) -> None:
        self.do_GET()

    def log_message(self, format: str, *args: Any) -> None:
        pass

    def _is_meant_for_us(self) -> bool:
        """A web page can point its own name at 127.0.0.1 (DNS rebinding), but cannot hide that name."""
        try:
            name = urlsplit(f"//{self.headers.get('Host', '')}").hostname or ""
        except ValueError:
            return False
        return not self.server.on_loopback or name in ("localhost", self.server.host.lower()) or _is_loopback(name)

    def _send(self, status: HTTPStatus, body: bytes | str, kind: str = "text/plain") -> None:
        content = body.encode(errors="replace") if isinstance(body, str) else body
        self.send_response(status)
        for name, value in {
            "Content-Type": f"{kind}; charset=utf-8",
            "Content-Length": len(content),
            **_HEADERS,
        }.items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
