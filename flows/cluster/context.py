"""One process's place in a flow, and what its steps share."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from ...connectors.store.folder import Folder
from ...connectors.store.signals import member_key
from ...schemas.settings import ReplaySettings, Settings
from ..plan import Plan
from ..status import SharedStatus
from .clock import ClockWatch
from .control import Control
from .roll_call import RollCall


@dataclass(eq=False)
class ProcessContext:
    """A flow with several `signals` has a context for the whole, whose folder holds theirs, and a member for each."""

    settings: ReplaySettings
    number: int = 0
    addresses: tuple[str, ...] = ()
    signals: tuple[Settings, ...] = ()
    parent: "ProcessContext | None" = None
    status: SharedStatus = field(default_factory=SharedStatus)

    def __post_init__(self) -> None:
        self.root: ProcessContext = self.parent or self
        self.folder = Folder(self.settings.out.parent if self.signals else self.settings.out)
        self.plan = Plan(self.settings, self.folder)
        shared = self.control_folder if self.processes > 1 else None
        self.control: Control = self.parent.control if self.parent else Control(shared)
        self.clock = ClockWatch()
        self.roll_call = RollCall(self.folder, self.control_folder, self.number, self.addresses, self.settings.workers)
        # What holds up the whole flow, as last seen while it ran.
        self.troubles: list[str] = []
        self.members = [ProcessContext(each, self.number, self.addresses, parent=self) for each in self.signals] or [
            self
        ]

    @cached_property
    def key(self) -> str:
        """What a member's steps are stored under. Ask only once the folder is open."""
        return (self.parent and member_key(self.folder)) or ""

    @property
    def label(self) -> str | None:
        """The name of a member that is one of several signals."""
        return self.settings.signal if self.parent else None

    @property
    def stream(self) -> Settings:
        assert isinstance(self.settings, Settings)
        return self.settings

    @property
    def processes(self) -> int:
        return max(1, len(self.addresses))

    @property
    def is_first(self) -> bool:
        """The first process owns the folder: it alone opens the recovery store and writes the tables."""
        return self.number == 0

    @property
    def complete(self) -> bool:
        """Every reading of this run has reached its sink."""
        return all(member.status.now.complete for member in self.root.members)

    @property
    def control_folder(self) -> Path:
        return self.root.folder.state / "signals"
