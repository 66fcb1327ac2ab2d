"""Settings that say where the fleet's files are, and how to understand readings."""

from pathlib import Path

from pydantic import ConfigDict, Field

from .group import SettingsGroup


class InputSettings(SettingsGroup):
    model_config = ConfigDict(title="Readings")


class FleetSettings(SettingsGroup):
    model_config = ConfigDict(title="Fleet")

    devices: Path | None = Field(default=None, description="Device table: device_id with lat,lon or x,y.")
    links: Path | None = Field(default=None, description="Link table with columns a,b. Default: nearest neighbours.")
