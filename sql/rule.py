"""The stored settings that give a folder's rows their meaning."""

from typing import Literal

from pydantic import ValidationError

from ..connectors.store.folder import Folder
from ..schemas.errors import InputError
from ..schemas.sampling import ElectionSettings, TickSettings, TopologySettings


class StoredRule(ElectionSettings, TickSettings, TopologySettings):
    """How long a tick is, and how its regions were elected and stored. `tolerance` is the newest."""

    store: Literal["full", "changes"] = "full"
    all_readings: bool = False
    positions: Literal["fixed", "first", "latest"] = "fixed"
    above: float | None = None
    below: float | None = None

    @property
    def has_readings(self) -> bool:
        return self.store == "full"

    @property
    def bounds_readings(self) -> bool:
        """Whether the tolerance is in the sensor's unit."""
        return self.metric in ("band", "diff")


def read_rule(folder: Folder) -> StoredRule:
    stored = folder.manifest().settings
    try:
        return StoredRule(**{name: value for name, value in stored.items() if name in StoredRule.model_fields})
    except ValidationError as error:
        setting = "".join(map(str, error.errors()[0]["loc"][:1])) or "a setting"
        raise InputError(f"{folder.manifest_file} is damaged: {setting} is missing or wrong.") from None
