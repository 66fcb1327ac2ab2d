"""The copy in PostgreSQL, as a flow runs it."""

from importlib.util import find_spec

from ...schemas.errors import InputError
from ...schemas.settings import ReplaySettings
from ..store.destination import reach_file, reach_of, record_reach
from ..store.folder import Folder
from .tables import NAME


class PostgresCopy:
    """Making one refuses a missing extra or a wrong URL."""

    label = "Postgres"

    def __init__(self, folder: Folder, settings: ReplaySettings) -> None:
        if not find_spec("psycopg"):
            raise InputError(
                '--postgres needs the extra postgres, which is not installed: pip install "psycopg[binary]".'
            )
        from .server import Server

        assert settings.postgres is not None
        self._folder, self._keep = folder, settings.postgres_keep
        self._server = Server(settings.postgres.get_secret_value(), settings.postgres_schema)
        self.waiting_room = folder.path

    def begin(self) -> None:
        from .writer import Writer

        if not reach_file(self._folder, NAME).exists():
            record_reach(self._folder, NAME, None)
        self._writer = Writer(self._folder, self._server, self._keep)

    def send(self) -> None:
        self._writer.send()

    def pause(self) -> float:
        return 0.5

    def is_behind(self) -> bool:
        return self._folder.progress().last_tick != reach_of(self._folder, NAME)
