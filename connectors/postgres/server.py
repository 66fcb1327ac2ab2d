"""The connection to PostgreSQL: its address, its transactions, and errors that never show the password."""

import os
import re
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psycopg
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from ...schemas.errors import InputError
from ..store.destination import CopyUnavailable

# For a transaction without rows. A server that has not answered by then counts as frozen.
PATIENCE_SECONDS = 30
_SESSION = """SELECT set_config('search_path', quote_ident(%s), true), set_config('lock_timeout', '20s', true),
    set_config('idle_in_transaction_session_timeout', '60s', true)"""


class Server:
    """Nothing outlasts a transaction on the server's side, so a pooler may stand in between."""

    def __init__(self, url: str, schema: str) -> None:
        self.schema, self._given = schema, _parsed(url)
        self._connection: psycopg.Connection | None = None

    @contextmanager
    def transaction(self, extra_seconds: float = 0) -> Iterator[psycopg.Cursor]:
        """In which plain names are those of the schema. Any failure ends the connection."""
        frozen, patience = threading.Event(), PATIENCE_SECONDS + extra_seconds
        try:
            connection = self._connection = self._connection or self._connect()
            with _hanging_up(connection, patience, frozen), connection.transaction(), connection.cursor() as cursor:
                yield cursor.execute(_SESSION, [self.schema])
        except psycopg.Error as error:
            self.close()
            cause = f"it has not answered for {patience:.0f} s" if frozen.is_set() else self._explained(error)
            raise CopyUnavailable(f"Postgres cannot be used: {cause}.") from None

    def close(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None

    def _connect(self) -> psycopg.Connection:
        defaults = {"fallback_application_name": "spacefluid"}
        defaults |= {} if "PGCONNECT_TIMEOUT" in os.environ else {"connect_timeout": "10"}
        options = defaults | self._given | {"client_encoding": "UTF8"}
        connection = psycopg.connect(make_conninfo(**options), prepare_threshold=None)
        # A stricter level would read what was there before the writer's lock was had.
        connection.isolation_level = psycopg.IsolationLevel.READ_COMMITTED
        return connection

    def _explained(self, error: psycopg.Error) -> str:
        text = error.diag.message_primary or str(error).partition("\n")[0].removeprefix("connection failed: ")
        for secret in (self._given.get("password"), self._given.get("sslpassword"), os.environ.get("PGPASSWORD")):
            # As a word, or a short one would give itself away by the gaps that it leaves.
            text = re.sub(rf"(?<!\w){re.escape(secret)}(?!\w)", "***", text) if secret else text
        return " ".join(text.split()).rstrip(".")


def _parsed(url: str) -> dict[str, str]:
    """libpq's own messages quote the URL, and it takes part of a password with @ or / for the host's name."""
    url = url.strip()
    authority, _, path = url.partition("://")[2].partition("/")
    with suppress(psycopg.Error, UnicodeError):
        if authority.count("@") < 2 and "@" not in path.partition("?")[0]:
            return {name: str(value) for name, value in conninfo_to_dict(url).items()}
    raise InputError(
        "--postgres must be a URL such as postgresql://USER@HOST:5432/DATABASE, or libpq's KEY=VALUE pairs. In a "
        "password, write @ as %40, / as %2F and % as %25, or give it in PGPASSWORD."
    )


@contextmanager
def _hanging_up(connection: psycopg.Connection, seconds: float, frozen: threading.Event) -> Iterator[None]:
    """A frozen server still acknowledges packets, so no timeout of TCP's would end the wait."""

    def hang_up() -> None:
        frozen.set()
        with suppress(OSError):
            line.shutdown(socket.SHUT_RDWR)

    with socket.socket(fileno=os.dup(connection.fileno())) as line:
        timer = threading.Timer(seconds, hang_up)
        timer.daemon = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
