"""Speaks HTTP, through uvicorn on an event loop of its own, on the connections that `MapServer` accepts."""

import asyncio
import socket
import threading
from contextlib import suppress

from starlette.types import ASGIApp
from uvicorn import Config
from uvicorn.protocols.http.h11_impl import H11Protocol
from uvicorn.server import ServerState

# A client that neither asks nor reads for this long is hung up on.
_PATIENCE_SECONDS = 60
_SECONDS_TO_FINISH = 5


class Connections:
    def __init__(self, app: ASGIApp) -> None:
        # Long enough for some thousand `device` arguments.
        quiet = {"log_config": None, "log_level": "error", "access_log": False, "h11_max_incomplete_event_size": 65_000}
        self._config = Config(app, lifespan="off", ws="none", proxy_headers=False, **quiet)
        self._config.load()
        self._state, self._loop = ServerState(), asyncio.new_event_loop()
        # A stop waits for no query. The name tells `cli.app.main` not to shut the interpreter down under one.
        self._thread = threading.Thread(target=self._run, name="spacefluid-http", daemon=True)
        self._thread.start()

    def take(self, client: socket.socket) -> None:
        asyncio.run_coroutine_threadsafe(self._serve(client), self._loop)

    def close(self) -> None:
        """Answers that are under way are finished in the background."""
        with suppress(RuntimeError):  # It is closed already.
            self._loop.call_soon_threadsafe(lambda: self._loop.create_task(self._finish()))
        self._thread.join(0.2)

    def _run(self) -> None:
        self._loop.run_forever()
        self._loop.close()

    async def _serve(self, client: socket.socket) -> None:
        try:
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            _, protocol = await self._loop.connect_accepted_socket(
                lambda: H11Protocol(self._config, self._state, {}), client
            )
        except OSError:
            return client.close()
        self._drop_if_stalled(protocol, None)

    def _drop_if_stalled(self, protocol: H11Protocol, before: object) -> None:
        """uvicorn would wait for ever for the rest of a request, and for a client to read its answer."""
        if protocol not in self._state.connections:
            return
        now = id(protocol.cycle), protocol.transport.get_write_buffer_size()
        if now == before and not _is_answering(protocol):
            protocol.transport.abort()
        else:
            self._loop.call_later(_PATIENCE_SECONDS, self._drop_if_stalled, protocol, now)

    async def _finish(self) -> None:
        # By then, a connection that was just accepted has had its request read.
        await asyncio.sleep(0.05)
        for protocol in list(self._state.connections):
            protocol.shutdown()
        deadline = self._loop.time() + _SECONDS_TO_FINISH
        while self._state.connections or self._state.tasks:
            await asyncio.sleep(0.01)
            for protocol in list(self._state.connections) if self._loop.time() > deadline else ():
                protocol.transport.abort()
        self._loop.stop()


def _is_answering(protocol: H11Protocol) -> bool:
    return protocol.cycle is not None and not protocol.cycle.response_complete and not protocol.flow.write_paused
