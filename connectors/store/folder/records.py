"""The two small JSON files that describe an output folder: spacefluid.json and progress.json."""

import json
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel

from ....schemas.episodes import EpisodeCounts
from ....schemas.errors import InputError
from ....schemas.times import from_iso

FORMAT_VERSION = 3

Record = TypeVar("Record", bound=BaseModel)


def _is_a_time(text: str) -> str:
    from_iso(text)
    return text


StoredTime = Annotated[str, AfterValidator(_is_a_time)]


def read_record(file: Path, model: type[Record], newest: int = FORMAT_VERSION) -> Record:
    """Refuses a file that is missing or damaged, or whose format is past the `newest` that this release knows."""
    try:
        stored = json.loads(file.read_bytes())
        if (version := stored["format_version"]) <= newest:
            return model.model_validate(stored)
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        raise InputError(f"{file} is damaged; restore it from a backup.") from None
    raise InputError(
        f"{file} has format version {version}, but this release reads only up to {newest}; upgrade spacefluid."
    )


class Manifest(BaseModel):
    format_version: int = FORMAT_VERSION
    settings: dict[str, Any]
    source: dict[str, Any]


class Savings(BaseModel):
    """Counts beside the simple alternatives. In a folder of format 1 they start with its upgrade."""

    readings: int = 0
    updates: int = 0
    deadband: int = 0
    # Pairs of rows and their bytes as one Parquet file, for the first `measured` readings and for half of them.
    measured: int = 0
    raw_sizes: list[tuple[int, int]] = []
    deadband_sizes: list[tuple[int, int]] = []


class Progress(BaseModel):
    """received = used + superseded + filtered + open + the sum of rejected."""

    format_version: int = FORMAT_VERSION
    received: int = 0
    used: int = 0
    superseded: int = 0
    filtered: int = 0
    open: int = 0
    rejected: dict[str, int] = {}
    ticks: int = 0
    assignments: int = 0
    samples: int = 0
    # Rows written to the tables of these names.
    assignment_changes: int = 0
    sample_changes: int = 0
    late_readings: int = 0
    # Late readings by the round --grace, in seconds, that would have kept them.
    late_by_grace: dict[int, int] = {}
    savings: Savings = Savings()
    # None until a tick has had a limit.
    episodes: EpisodeCounts | None = None
    max_error: float = 0.0
    rounds: int = 0
    messages: int = 0
    last_tick: StoredTime | None = None
    # A replay that has reached the end of its input.
    finished: bool = False
    # The next offset of each Kafka partition.
    offsets: dict[int, int] = {}
    # Breaks in the topic that --accept-loss passed over: noticed_at, cause, partition, read_to and resumed_at.
    losses: list[dict[str, Any]] = []
    # The stored fleet that `devices` and `links` describe.
    fleet_revision: int | None = None
    # Days before this were dropped on request. The counts still include them.
    dropped_before: StoredTime | None = None
