"""Finds the column or JSON field that plays each role: the one named in the settings, or else one of a usual name."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import lru_cache

from ...schemas.conventions import Refusal, quoted
from ...schemas.inputs import FleetSettings, InputSettings, split_condition
from ...schemas.reading import clean_text

_MOST_LISTED = 12


@dataclass(frozen=True)
class Role:
    noun: str
    flag: str
    # Usual names by rank. The best rank that is present counts, and two of one rank are a question for the user.
    usual: tuple[str, ...] = ()
    given: str | None = None

    def named(self, given: str | None) -> "Role":
        return replace(self, given=given)

    def candidates(self, names: Sequence[str]) -> list[int]:
        if self.given is not None:
            exact = [index for index, name in enumerate(names) if name == self.given]
            return exact or [index for index, name in enumerate(names) if loosely(name) == loosely(self.given)]
        bare = [_bare(name) for name in names]
        ranks = ([index for index, name in enumerate(bare) if name in rank] for rank in map(str.split, self.usual))
        return next((found for found in ranks if found), [])

    def find(self, names: Sequence[str]) -> int | None:
        found = self.candidates(names)
        if len(found) > 1:
            either = " or ".join(quoted(names[index]) for index in found[:_MOST_LISTED])
            fix = f"say which with {self.flag}" if self.flag and len({names[i] for i in found}) > 1 else "rename one"
            raise Refusal("malformed", f"the {self.noun} could be {either}; {fix}", True)
        return found[0] if found else None

    def passed_over(self, names: Sequence[str]) -> list[str]:
        """Usual names that are present too, but of a lower rank than the one that counts."""
        usual, chosen = " ".join(self.usual).split(), self.candidates(names)
        return [
            name for index, name in enumerate(names) if not self.given and index not in chosen and _bare(name) in usual
        ]

    def absence(self, names: Sequence[str]) -> Refusal:
        if self.given is None:
            fix = f"; name it with {self.flag}" if self.flag else ""
            return Refusal("malformed", f"no {self.noun} is found among {listed(names)}{fix}")
        close = get_close_matches(self.given, names, n=1)
        fix = f"; did you mean {quoted(close[0])}?" if close else ""
        return Refusal("malformed", f"{self.flag} names {quoted(self.given)}, which is not among {listed(names)}{fix}")


ID = Role(
    "device id",
    "--id-field",
    (
        "deviceid",
        "sensorid stationid stationsid nodeid siteid meterid detectorid devid deveui device sensor station id",
        "name devicename sensorname stationname node site location locationid",
    ),
)
TIME = Role("time", "--time-field", ("time", "timestamp datetime ts eventtime timeutc datetimeutc utc epoch", "date t"))
VALUE = Role("value", "--value-field", ("value", "val reading measurement", "v"))
LAT = Role("latitude", "--lat-field", ("lat", "latitude"))
LON = Role("longitude", "--lon-field", ("lon", "longitude lng long"))
X = Role("x", "", ("x", "easting"))
Y = Role("y", "", ("y", "northing"))
SIGNAL = Role("signal", "", ("parameter pollutant variable metric quantity valuetype unit",))
COORDINATES = ("lat", "lon", "x", "y")


def reading_roles(settings: InputSettings) -> dict[str, Role]:
    roles = {
        "device_id": ID.named(settings.id_field),
        "time": TIME.named(settings.time_field),
        "value": VALUE.named(settings.value_field),
    }
    fields = (split_condition(condition)[0] for condition in settings.where)
    return roles | {f"where {field}": Role("field", "--where", given=field) for field in fields}


def coordinate_roles(fleet: FleetSettings) -> dict[str, Role]:
    """These may be absent, unless they are named."""
    return {"lat": LAT.named(fleet.lat_field), "lon": LON.named(fleet.lon_field), "x": X, "y": Y}


def recognised(roles: Iterable[Role], names: Sequence[str]) -> int:
    """How much a row looks like the header that these roles need. A misspelt setting must not hide the header."""
    return sum(bool(role.candidates(names) or role.named(None).candidates(names)) for role in roles)


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else ""
    return (", ".join(map(quoted, names[:_MOST_LISTED])) or "no names") + more


def loosely(name: str) -> str:
    """Points stay, because pm1.0 is not pm10."""
    return re.sub(r"[\s_-]", "", clean_text(name).casefold())


@lru_cache(maxsize=1024)
def _bare(name: str) -> str:
    """Without the unit or the marks that exports add, as in `Latitude (deg)`, `@timestamp` and `# time`."""
    return re.sub(r"[(\[].*|[@#/.]", "", loosely(name[:100]))
