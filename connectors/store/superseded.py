"""The rows that --all-readings adds to a folder."""

import numpy as np
import pyarrow as pa

from ...sampler.time.ticks import Tick
from ...schemas.tables import SUPERSEDED_READINGS


def superseded_rows(tick: Tick, roster: pa.Array, *, in_order: bool) -> pa.Table:
    """Of a tick by slot. A device's only reading has no row if it is its value, since `assignments` has that."""
    if tick.readings is None or not len(tick.readings[0]):
        return SUPERSEDED_READINGS.empty_table()
    slots, times, values = tick.readings
    stands = tick.values[slots]
    rows = np.flatnonzero(((np.bincount(slots)[slots] > 1) | (values != stands)) & ~np.isnan(stands))
    rows = rows[np.lexsort((rows if in_order else values[rows], times[rows], slots[rows]))]
    slots, times, places = slots[rows], times[rows], np.arange(len(rows))
    is_first = (np.diff(slots, prepend=-1) != 0) | (np.diff(times, prepend=times[:1]) != 0)
    repeat = places - np.maximum.accumulate(np.where(is_first, places, 0))
    columns = [roster.take(slots), times, values[rows], np.full(len(rows), tick.start), repeat]
    return pa.table(columns, SUPERSEDED_READINGS.names).cast(SUPERSEDED_READINGS)
