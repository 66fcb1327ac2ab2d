"""The whole sampler in one call, on tables in memory."""

import sys
import warnings
from collections import Counter
from datetime import timedelta
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pydantic import ValidationError

from ..schemas.episodes import EpisodeSettings
from ..schemas.errors import InputError
from ..schemas.inputs import InputSettings
from ..schemas.sampling import ElectionSettings, TickSettings, TopologySettings
from ..schemas.tables import DEVICE_OFFSET, EPISODES, tables_of
from .episodes.tracker import Tracker
from .fleet.lookup import IdIndex
from .fleet.topology import build_topology, did_you_mean
from .readings.buffers import pc
from .readings.frames import decode_frame, with_text_ids
from .readings.screening import screen
from .rules.bound import Bound
from .strategies.election import Election
from .strategies.rows import tabulate
from .time.grid import TickGrid
from .time.ticks import OpenTicks

_ROWS_AT_ONCE = 250_000
_ABOUT_CELLS = (
    "decimal",
    "missing",
    "valid",
    "time_format",
    "timezone",
    "repeated_hour",
    "time_marks",
    "scale",
    "value_part",
    "id_pattern",
    "formula",
    "below_limit",
    "hour_columns",
    "unit",
)


class _Unpacked(NamedTuple):
    assignments: pa.Table
    samples: pa.Table
    rejects: pa.Table


class Sampled(_Unpacked):
    """Arrow tables with the columns of the stored tables of the same names.

    It unpacks into assignments, samples and rejects. `episodes` and `estimates` are had by name only.
    """

    # Empty without `above` or `below`.
    episodes: pa.Table = EPISODES.empty_table()

    @cached_property
    def estimates(self) -> pa.Table:
        """tick, device_id, value, estimate and region_id, for each row of `assignments`."""
        keys, rows = ["tick", "region_id"], self.assignments
        samples = self.samples.select([*keys, "value"]).rename_columns([*keys, "sample"])
        joined = rows.select(keys).append_column("row", pa.array(np.arange(len(rows)))).join(samples, keys)
        estimates = joined.sort_by("row")["sample"]
        if DEVICE_OFFSET.name in rows.column_names:
            estimates = pc.add(estimates, rows[DEVICE_OFFSET.name])
        return rows.select(["tick", "device_id", "value", "region_id"]).add_column(3, "estimate", estimates)


class _Settings(EpisodeSettings, ElectionSettings, TickSettings, TopologySettings, InputSettings):
    pass


def sample(
    readings: Any, devices: Any, *, tick: str | timedelta, tolerance: float, links: Any = None, **settings: Any
) -> Sampled:
    """Divide a fleet into regions of similar readings, tick by tick, as `spacefluid replay` does.

    Each table is an Arrow table, a pandas or polars frame, or a dict of columns:

    - `readings`: device_id, time and value, in any order. Times with no zone are UTC.
    - `devices`: device_id, lat and lon or x and y, and any other columns.
    - `links`: a and b. Without it, each device is linked to its nearest.

    `settings` are day_zone, retain, aggregate, same_time, counter, metric, strength, hold, fewest, offsets, period,
    relative, epsilon, hop_cost, class_limits, class_penalty, neighbours, max_range, connect and barrier. A metric or
    strength may be a function. decimal, missing, valid, scale, value_part, below_limit, unit, id_pattern, time_format,
    timezone, repeated_hour and time_marks say how cells are written. A formula may name any column of either table.

    With `above` or `below`, and episode_size and episode_margin, the result has `episodes`. It always has `estimates`.

    Readings that cannot be used are returned in `rejects`, with a warning. Wrong settings or tables raise ValueError.
    """
    chosen = _validated({"tick": tick, "tolerance": tolerance, **settings})
    links = None if links is None else with_text_ids(links, "links", ("a", "b"))
    topology = build_topology(with_text_ids(devices, "devices", ("device_id",)), links, chosen)
    election = Election(topology, chosen)
    decoded = decode_frame(readings, chosen, topology.devices)
    slots = IdIndex(topology.ids).match(decoded.device_id)
    screening = screen(decoded, slots, chosen, None)
    rejects = screening.rejects()
    rejects = rejects.take(np.argsort(pc.ascii_ltrim(rejects["origin"], "row ").cast(pa.int64()).to_numpy()))
    _tell_of(rejects, int(screening.passed.sum()))

    ticks = OpenTicks.of(chosen)
    ticks.add(*screening.admitted(slots))
    elected = (election.elect(each.start, each.values, each.times) for each in ticks.close_all(len(topology)))
    stored = tables_of(chosen.model_dump())
    parts = [(stored["assignments"].empty_table(), stored["samples"].empty_table())]
    tracker, episodes = Tracker(chosen, Bound.of(chosen), TickGrid.of(chosen)), [EPISODES.empty_table()]
    while batch := list(islice(elected, _ROWS_AT_ONCE // len(topology) + 1)):
        parts.append(tabulate(topology, batch))
        values = ((each.tick, each.values, topology) for each in batch)
        if not tracker.is_idle and (followed := tracker.advance(values, topology.ids, np.arange(len(topology)))):
            episodes.append(followed.episodes)
    assignments, samples = (pa.concat_tables(tables) for tables in zip(*parts, strict=True))
    sampled = Sampled(assignments, samples, rejects)
    sampled.episodes = pa.concat_tables(episodes)
    return sampled


def _validated(settings: dict[str, Any]) -> _Settings:
    # There is no wall clock here for max_ahead to refer to.
    known = [*sorted(_Settings.model_fields.keys() - InputSettings.model_fields.keys() - {"max_ahead"}), *_ABOUT_CELLS]
    for name, given in settings.items():
        if name not in known:
            raise InputError(f"sample() has no setting {name!r}{did_you_mean(name, known)}")
        if name in ("metric", "strength") and callable(given):
            settings[name] = _name_of(given, name)
    try:
        return _Settings(**settings)
    except ValidationError as error:
        problem = error.errors()[0]
        cause = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        place = f"{problem['loc'][0]} is {settings[str(problem['loc'][0])]!r}, but " if problem["loc"] else ""
        raise InputError(f"{place}{cause}.") from None


def _name_of(function: Any, setting: str) -> str:
    """The same `module:function` that the command line would take."""
    module, name = getattr(function, "__module__", None), getattr(function, "__name__", "")
    if getattr(sys.modules.get(module or ""), name, None) is not function:
        raise InputError(f"{setting} must be a function made with def at the top level of a module or a notebook.")
    return f"{module}:{name}"


def _tell_of(rejects: pa.Table, used: int) -> None:
    if not len(rejects):
        return
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in Counter(rejects["reason"].to_pylist()).most_common())
    story = f"({reasons}); the first is {rejects['origin'][0]}: {rejects['detail'][0]}."
    if not used:
        raise InputError(f"Every reading was rejected {story}")
    warnings.warn(f"{len(rejects):,} of {len(rejects) + used:,} readings are in `rejects` {story}", stacklevel=3)
