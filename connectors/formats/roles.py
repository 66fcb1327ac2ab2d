"""Finds the column or JSON field that plays each role: the one named in the settings, or else one of a usual name."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from fnmatch import fnmatchcase
from functools import lru_cache

from ...sampler.readings.values.operands import FORMULA_ROLE
from ...sampler.readings.zones import ZONE_ROLE
from ...schemas.conventions import Refusal, quoted
from ...schemas.inputs import FleetSettings, InputSettings, split_condition
from ...schemas.reading import clean_text
from .joining import calendar_columns

_MOST_LISTED = 12
_JOINING_FLAGS = ("--id-field", "--device-id-field", "--time-field", "--lat-field", "--lon-field")
# A name with a star for what varies, unlike JMESPath's `*.a`, `a.*` and `a[*]`.
_WILDCARD = re.compile(r"(?!.*(?:\*\.|[.\[(]\*))(?=.*\w).*\*.*")
# A plus outside quotes and brackets, and not an offset's sign.
_PLUS = re.compile(r"""((?:"[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|(?i:(?:utc|gmt) ?\+(?=\d))|[^+])+)""")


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
            wanted = loosely(self.given)
            if exact := exact or [index for index, name in enumerate(names) if loosely(name).lstrip("#") == wanted]:
                return exact
            pattern = wanted.replace("[", "[[]").replace("?", "[?]") if _WILDCARD.fullmatch(wanted) else None
            fits = (fnmatchcase(loosely(name), pattern) if pattern else loosely(name) == wanted for name in names)
            return [index for index, does_fit in enumerate(fits) if does_fit]
        bare = ["" if name == MEASUREMENT else _bare(name) for name in names]
        ranks = ([index for index, name in enumerate(bare) if name in rank] for rank in map(str.split, self.usual))
        return next((found for found in ranks if found), [])

    def find(self, names: Sequence[str]) -> int | None:
        found = self.candidates(names)
        if len(found) > 1:
            either = " or ".join(quoted(names[index]) for index in found[:_MOST_LISTED])
            fix = f"say which with {self.flag}" if self.flag and len({names[i] for i in found}) > 1 else "rename one"
            raise Refusal("malformed", f"the {self.noun} could be {either}; {fix}", True)
        return found[0] if found else None

    def parts(self) -> list["Role"]:
        """A role for each name in A+B+C, and none if it is one name."""
        if "+" not in (self.given or "") or self.flag not in _JOINING_FLAGS:
            return []
        names = [name.strip() for name in _PLUS.findall(self.given or "")]
        return [self.named(name) for name in names] if len(names) > 1 and all(names) else []

    def find_parts(self, names: Sequence[str]) -> list[int]:
        """Its one column, or else all those of A+B+C, or else none."""
        if (number := self.find(names)) is not None:
            return [number]
        found = [part.find(names) for part in self.parts()]
        return [] if None in found else [number for number in found if number is not None]

    def passed_over(self, names: Sequence[str]) -> list[str]:
        """Usual names that are present too, but of a lower rank than the one that counts."""
        usual, chosen = " ".join(self.usual).split(), self.candidates(names)
        return [
            name
            for index, name in enumerate(names)
            if not self.given and index not in chosen and _bare(name) in usual and name != MEASUREMENT
        ]

    def absence(self, names: Sequence[str]) -> Refusal:
        if self.given is None:
            fix = f"; name it with {self.flag}" if self.flag else ""
            if self.usual == TIME.usual and (parts := calendar_columns(names)):
                fix = f"; give --time-field {quoted('+'.join(parts))}"
            return Refusal("malformed", f"no {self.noun} is found among {listed(names)}{fix}")
        for part in self.parts():
            if not part.candidates(names):
                return part.absence(names)
        close = get_close_matches(self.given, names, n=1)
        fix = f"; did you mean {quoted(close[0])}?" if close else ""
        return Refusal("malformed", f"{self.flag} names {quoted(self.given)}, which is not among {listed(names)}{fix}")


ID = Role(
    "device id",
    "--id-field",
    (
        "deviceid",
        "sensorid stationid stationsid nodeid siteid meterid detectorid devid deveui device sensor station id",
        "name devicename sensorname stationname node site location locationid stn",
    ),
)
TIME = Role("time", "--time-field", ("time", "timestamp datetime ts eventtime timeutc datetimeutc utc epoch", "date t"))
VALUE = Role("value", "--value-field", ("value", "val reading measurement", "v"))
LAT = Role("latitude", "--lat-field", ("lat", "latitude"))
LON = Role("longitude", "--lon-field", ("lon", "longitude lng long"))
X = Role("x", "", ("x", "easting"))
Y = Role("y", "", ("y", "northing"))
SIGNAL = Role(
    "signal",
    "",
    (
        "parameter parametername pollutant airpollutant variable metric quantity valuetype field element signal",
        "parametercode characteristicname datatype species component channel measurand",
        "unit units",
    ),
)
ZONE = Role(
    "zone",
    "--zone-field",
    (
        "utcoffset gmtoffset tzoffset timezoneoffset utcoffsetseconds offsetfromutc",
        "tzcd tz timezone timezonename timezonecode tzname tzid zeitzone",
        "timezoneabbreviation",
    ),
)
COORDINATES = ("lat", "lon", "x", "y")
# In JSON, where a position may stand as one text. A table's column of points is known by its cells.
POINT = Role("point", "", ("geometry", "geom", "thegeom", "wkt", "geolocation", "position", "location", "point"))
# InfluxDB's word for a table, which is never the value.
MEASUREMENT = "_measurement"


def reading_roles(settings: InputSettings) -> dict[str, Role]:
    roles = {
        "device_id": ID.named(settings.id_field),
        "time": TIME.named(settings.time_field),
        "value": VALUE.named(settings.value_field),
    }
    if not settings.reads_a_value:
        del roles["value"]
    for name in (name for name in settings.formula_names if name != "value"):
        roles[FORMULA_ROLE + name] = Role("field", "--formula", given=name)
    for field, _ in map(split_condition, settings.where):
        roles[f"where {field}"] = Role("field", "--where", given=field)
    if settings.zone_field:
        roles[ZONE_ROLE + settings.zone_field] = ZONE.named(settings.zone_field)
    return roles | (coordinate_roles(settings) if settings.positions != "fixed" else {})


def other_roles(names: Iterable[str]) -> dict[str, Role]:
    """Columns that are only looked at. Any of them may be absent."""
    return {f"other {name}": Role("field", "", given=name) for name in names}


def may_be_absent(name: str, role: Role) -> bool:
    """A formula's name may be a column of the device table."""
    return name.startswith(("other ", FORMULA_ROLE)) or (name in COORDINATES and not role.given)


def coordinate_roles(fleet: FleetSettings | InputSettings) -> dict[str, Role]:
    """These may be absent, unless they are named."""
    lat, lon = (getattr(fleet, name, None) for name in ("lat_field", "lon_field"))
    return {"lat": LAT.named(lat), "lon": LON.named(lon), "x": X, "y": Y}


def recognised(roles: Iterable[Role], names: Sequence[str]) -> float:
    """How much a row looks like the header that these roles need. A misspelt setting must not hide the header.

    The time counts a little more than the others, since a row of site names above a header may well say "Site".
    """
    present = (
        role for role in roles if any(one.candidates(names) for one in (role, role.named(None), *role.parts()[:1]))
    )
    return sum(1.5 if role.usual == TIME.usual else 1 for role in present)


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else ""
    return (", ".join(map(quoted, names[:_MOST_LISTED])) or "no names") + more


def loosely(name: str) -> str:
    """Points stay, because pm1.0 is not pm10."""
    return re.sub(r"[\s_-]", "", clean_text(name).casefold())


@lru_cache(maxsize=1024)
def _bare(name: str) -> str:
    """Without the unit or the marks that exports add, as in `Latitude (deg)`, `Time, GMT-5` and `@timestamp`."""
    return re.sub(r"[(\[,].*|(?<=[a-z]{4})(?:utc|gmt)\+?[\d:]+$|[@#/.]", "", loosely(name[:100]))
