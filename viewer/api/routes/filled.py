"""/v1/values with fill=true"""

from collections.abc import Sequence
from datetime import datetime

import numpy as np
import pyarrow as pa
from pydantic import BaseModel, Field

from ..arguments import Spanned
from ..estimates import Reason, estimating
from ..pages import Page, cut, following, gather, resuming
from ..reader import BETWEEN, Reader, Refusal, of_devices


class FilledValue(BaseModel):
    """With `fill`: a device's own reading, or else a statistical estimate of it."""

    tick: datetime
    device_id: str
    value: float | None = Field(description="Null in a filled row.")
    estimate: float | None = Field(
        description="In a filled row it is statistical, and the tolerance does not cover it."
    )
    region_id: str | None
    rounding: float | None
    filled: bool = Field(description="Whether the device has no reading of its own in this tick.")
    low: float | None = Field(description="In a filled row, where the interval begins.")
    high: float | None
    reason: Reason


def filled(reader: Reader, asked: Spanned, devices: Sequence[str], level: float) -> Page:
    """A filled row takes the place of a retained value."""
    from ....field.estimator import FILLED

    if not reader.rule.has_readings:
        raise Refusal(400, "fill needs the readings, which a folder made with --store changes does not keep.")
    span, (condition, ids) = reader.between(asked.start, asked.end), of_devices(devices)
    ticks, (unseen, resumed) = reader.ticks[span], resuming(asked, "device_id", "epoch_us(tick)", reader.grid.start)
    query = f"""FROM (
            SELECT tick, device_id, value, estimate, region_id, rounding, false AS filled
            FROM (FROM reconstructed WHERE {BETWEEN} AND {condition}) ANTI JOIN gaps USING (tick, device_id)
            UNION ALL BY NAME SELECT *, true AS filled FROM gaps
        )
        WHERE {unseen} ORDER BY tick, device_id LIMIT $wanted"""

    with estimating(reader, level) as estimator:

        def fetch(first: int, last: int, wanted: int) -> pa.Table:
            gaps = estimator.filled(slice(span.start + first, span.start + last + 1), devices)
            reader.connection.register("gaps", pa.concat_tables([FILLED.empty_table(), *gaps]))
            return reader.query(query, first=int(ticks[first]), last=int(ticks[last]), wanted=wanted, **resumed | ids)

        found = gather(np.full(len(ticks), len(ids) or estimator.fleet_size), asked.limit, fetch)
    return cut(found, asked.limit, lambda row: following(row["tick"].value, row["device_id"], ticks))
