"""Runs the Iceberg copy beside a flow, or after it."""

import logging

from ...connectors.lake.catalog import Lake
from ...connectors.lake.queue import LakeQueue
from ...connectors.lake.sender import LakeSender
from ...connectors.store.folder import Folder
from ...connectors.store.upkeep import tidy
from ...schemas.errors import SpacefluidError
from ...schemas.settings import ReplaySettings, Settings
from ..status import Report
from .execution import wait_for
from .failures import failures
from .interruption import Interruption

_log = logging.getLogger(__name__)


class LakeCopy:
    """Does nothing without --iceberg. Making one refuses a missing extra or an unknown catalog."""

    def __init__(self, settings: ReplaySettings) -> None:
        self._folder, self._interval = Folder(settings.out), settings.iceberg_interval
        self._keep = settings.keep if isinstance(settings, Settings) else None
        self._lake = Lake(settings.iceberg) if settings.iceberg else None
        self._sender: LakeSender | None = None

    def start(self) -> None:
        """Call as the folder's owner, while no flow runs."""
        if self._lake:
            self._sender = LakeSender(self._folder, self._lake, self._interval, failures.put)
        elif (queue := LakeQueue(self._folder)).path.exists():
            _log.warning(
                "This folder has a copy in Iceberg, but --iceberg is not given. Its commits wait in %s, and --keep "
                "drops none of them. Give --iceberg again, or delete that folder to end the copy.",
                queue.path,
            )

    def finish(self, interruption: Interruption, report: Report) -> None:
        """Call once the last commit is published."""
        if not self._sender:
            return
        self._sender.finish()
        ended = wait_for(self._sender.thread, interruption, lambda: report("Committing to Iceberg", 0, None))
        if (not ended or self._sender.problem) and LakeQueue(self._folder).waiting():
            behind = f"The tables in {self._folder.path} are whole, and the next start sends the lake what it lacks."
            if not interruption:
                raise SpacefluidError(f"{self._sender.problem} {behind}")
            _log.warning("The lake is behind. %s", behind)
        if self._keep and not interruption:
            # Only now may the last commits' old days go.
            tidy(self._folder, keep=self._keep, merge=False, thorough=False, patience=2)
