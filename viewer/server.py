"""Listens for the map and the API. `viewer/api/` speaks HTTP on the connections that are accepted here."""

import logging
import socket
import socketserver
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

from ..connectors.store.folder import Folder
from ..schemas.errors import SpacefluidError
from .basemap import Basemap
from .document import build_document
from .history import Span
from .live import LiveSignals


class MapServer(socketserver.ThreadingTCPServer):
    """Listens once it is made; `serve_forever` answers. The folder need not exist yet.

    With `tokens`, a request needs one of them. Pages from `origins` may read the answers. `query_memory` is in MB.
    """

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
        tokens: Sequence[str] = (),
        origins: Sequence[str] = (),
        query_timeout: timedelta = timedelta(seconds=30),
        query_memory: int = 1000,
    ) -> None:
        from .api.access import is_loopback
        from .api.app import build_app
        from .api.connections import Connections
        from .api.sources import Limits, Sources

        if folder.is_file() or (Folder(folder).manifest_file.exists() and not Folder(folder).holds_signals):
            Folder(folder).manifest()
        self.live = LiveSignals(folder, span, unit, zone)
        self.page = build_document(None, basemap)
        self.host = host
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._connections: Connections | None = None
        try:
            super().__init__((host, port), socketserver.BaseRequestHandler)
        except OSError as error:
            raise SpacefluidError(f"Cannot listen on {host}:{port}: {error.strerror}; choose another --http.") from None
        self.on_loopback = is_loopback(str(self.server_address[0]))
        sources = Sources(folder, Limits(query_timeout.total_seconds(), query_memory), unit)
        local_name = host if self.on_loopback else None
        app = build_app(sources, self.live, self.page, local_name=local_name, tokens=tokens, origins=origins)
        self._connections = Connections(app)

    @property
    def url(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"http://{host}:{self.server_address[1]}/"

    def process_request(self, request: Any, client_address: Any) -> None:
        assert self._connections
        self._connections.take(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        logging.getLogger(__name__).exception("A connection failed.")

    def server_close(self) -> None:
        super().server_close()
        if self._connections:
            self._connections.close()
