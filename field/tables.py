"""The estimates as whole tables, for a notebook."""

import os
from datetime import datetime
from typing import Any, NamedTuple

import pyarrow as pa

from ..sampler.field.trials import LEVEL, Trial
from ..schemas.group import expanded
from ..schemas.inputs import FleetSettings
from ..schemas.times import time_given
from .estimator import AT_PLACES, FILLED, open_estimator
from .grid import Box, Grid
from .places import read_places, targets_in

# ISO 8601 or a datetime, in UTC unless it says otherwise.
Time = str | datetime | None


class Estimates(NamedTuple):
    rows: pa.Table
    # None if the history is too short for one.
    trial: Trial | None


def fill(folder: str | os.PathLike[str], *, start: Time = None, end: Time = None, level: float = LEVEL) -> Estimates:
    """A row for each tick in which a device of the fleet has no reading of its own."""
    with open_estimator(folder, level) as estimator:
        tables = estimator.filled(estimator.span(time_given("start", start), time_given("end", end)))
        return Estimates(pa.concat_tables([FILLED.empty_table(), *tables]), estimator.trial)


def estimate(
    folder: str | os.PathLike[str], places: Any, *, start: Time = None, end: Time = None, level: float = LEVEL
) -> Estimates:
    """A row for each tick and place. `places` is a file, or a table or dict with place_id, and lat,lon or x,y."""
    is_file = isinstance(places, str | os.PathLike)
    ids, targets = targets_in(read_places(expanded(places), FleetSettings()) if is_file else pa.table(places))
    with open_estimator(folder, level) as estimator:
        tables = estimator.at_places(estimator.span(time_given("start", start), time_given("end", end)), ids, targets)
        return Estimates(pa.concat_tables([AT_PLACES.empty_table(), *tables]), estimator.trial)


def estimate_grid(
    folder: str | os.PathLike[str], metres: float, *, at: Time = None, bbox: Box | None = None, level: float = LEVEL
) -> Estimates:
    """A row for each cell of a grid over the fleet, in the tick that covers `at`, or else in the newest."""
    with open_estimator(folder, level) as estimator:
        span = estimator.tick_at(time_given("at", at))
        tables = Grid.over(estimator.fleet_places(span), metres, bbox).tables(estimator, span)
        return Estimates(pa.concat_tables(list(tables)), estimator.trial)
