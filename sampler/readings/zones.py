"""Converts times whose source states their zone, which may differ from row to row."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import pyarrow as pa

from ...schemas.conventions import Conventions, Refusal
from ...schemas.spelled_times import zone_stated
from .batches import Cells
from .buffers import Indices, as_strings, distinct, take
from .convert import Converted, Converter

# The role of zones is this, followed by the name of their column if they have one.
ZONE_ROLE = "zone "


def has_american_zones(column: str) -> bool:
    """The US Geological Survey's column, where CST is never China's."""
    return column.lower().replace(" ", "_") == "tz_cd"


class ZonedTimes:
    def __init__(self, conventions: Conventions) -> None:
        self._conventions = conventions
        self._converter = lru_cache(maxsize=1024)(self._new_converter)

    def times(self, cells: Cells, rows: Indices, times: pa.Array) -> Converted | None:
        """The `times` of these rows, each in its row's zone. None if the cells state no zones."""
        role = next((role for role in cells.columns if role.startswith(ZONE_ROLE)), None)
        if role is None or not len(rows):
            return None
        zones, codes = distinct(as_strings(take(cells.columns[role], rows)))
        whole, causes = Converted(np.zeros(len(rows), np.int64)), np.full(len(rows), -1)
        groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        for zone, group in zip(zones.to_pylist(), groups, strict=True):
            part = self._converter((zone or "").strip(), role.removeprefix(ZONE_ROLE)).times(take(times, group))
            whole.results[group] = part.results
            causes[group[part.refused]] = part.causes + len(whole.refusals)
            whole.refusals += part.refusals
        whole.refused = np.flatnonzero(causes >= 0)
        whole.causes = causes[whole.refused]
        return whole

    def _new_converter(self, zone: str, column: str) -> Converter:
        given = self._conventions
        if zone in ("", "null") and given.zone:
            return Converter(given)
        try:
            stated = zone_stated(zone, given.zone, is_american=has_american_zones(column))
            return Converter(replace(given, zone=stated))
        except Refusal as refusal:
            problem = "there is no zone" if zone in ("", "null") else refusal.detail
            fix = f"give --timezone, alone or with --zone-field {column!r}" if column else "give --timezone"
            doubt = Refusal("bad_time", f"in {repr(column) if column else 'the header'}, {problem}; {fix}", True)
            return Converter(replace(given, unclear_zone=doubt))
