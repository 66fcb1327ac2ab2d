"""One process's place in a flow, and what its steps share."""

from dataclasses import dataclass, field
from pathlib import Path

from ...connectors.store.fleets import Fleets
from ...connectors.store.folder import Folder
from ...schemas.settings import ReplaySettings
from ..monitoring.status import SharedStatus
from .control import Control


@dataclass
class ProcessContext:
    settings: ReplaySettings
    number: int = 0
    addresses: tuple[str, ...] = ()
    status: SharedStatus = field(default_factory=SharedStatus)

    def __post_init__(self) -> None:
        self.folder = Folder(self.settings.out)
        self.fleets = Fleets(self.folder)
        self.control = Control(self.control_folder if self.processes > 1 else None)

    @property
    def processes(self) -> int:
        return max(1, len(self.addresses))

    @property
    def is_first(self) -> bool:
        """The first process owns the folder: it alone opens the recovery store and writes the tables."""
        return self.number == 0

    @property
    def control_folder(self) -> Path:
        return self.folder.state / "signals"
