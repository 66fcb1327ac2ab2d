"""The copy in Iceberg, as a flow runs it."""

from ...schemas.settings import ReplaySettings
from ..store.folder import Folder
from .catalog import Lake
from .queue import LakeQueue


class LakeCopy:
    label = "the lake"

    def __init__(self, folder: Folder, settings: ReplaySettings) -> None:
        assert settings.iceberg
        self._folder, self._lake, self._queue = folder, Lake(settings.iceberg), LakeQueue(folder)
        self._interval, self.waiting_room = settings.iceberg_interval.total_seconds(), self._queue.path

    def begin(self) -> None:
        self._queue.begin()

    def send(self) -> None:
        from .writer import send

        send(self._folder, self._lake)

    def pause(self) -> float:
        """The first tick does not wait, so that a wrong setting shows at once."""
        return self._interval if self._queue.copy().last_tick else min(1, self._interval)

    def is_behind(self) -> bool:
        return bool(self._queue.waiting())
