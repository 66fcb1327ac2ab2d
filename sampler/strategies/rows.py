"""Regions as rows of `assignments` and `samples`."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute

from ...schemas.tables import ASSIGNMENTS, DEVICE_OFFSET, SAMPLES, TIME
from ...schemas.times import SECOND
from ..fleet.topology import Topology
from ..rules.bound import Bound, towards
from .regions import Origins, Regions


def tabulate(topology: Topology, regions: Sequence[Regions]) -> tuple[pa.Table, pa.Table]:
    """The `assignments` and `samples` of these ticks of one election, by tick and then by device or leader."""
    if not regions:
        return ASSIGNMENTS.empty_table(), SAMPLES.empty_table()

    def joined(field: str) -> np.ndarray:
        parts = [getattr(each, field) for each in regions]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    # The ticks are laid end to end, so that the work below does not depend on how many there are.
    size, counts = len(topology), [len(each) for each in regions]
    ticks, starts = np.array([each.tick for each in regions], np.int64), np.arange(len(regions)) * size
    leaders, leader, values, errors = joined("leaders"), joined("leader"), joined("values"), joined("path_error")
    row_at = np.empty(len(leader), np.int32)
    row_at[leaders + np.repeat(starts, counts)] = np.arange(len(leaders))
    rows = row_at.take((leader.reshape(len(starts), size) + starts[:, None]).ravel()).astype(np.intp)
    by_member = [values, errors, joined("times"), *([] if regions[0].offsets is None else [joined("offsets")])]
    if (live := leader >= 0).all():
        device_ids = pa.concat_arrays([topology.ids] * len(regions))
    else:
        rows, by_member = rows[live], [column[live] for column in by_member]
        device_ids = pa.concat_arrays([topology.ids] * len(regions)).filter(live)

    values, errors, read_at, *device_offsets = by_member
    sample_ticks, leader_ids = np.repeat(ticks, counts), topology.ids.take(leaders)
    region_ids, member_leader_ids = leader_ids, leader_ids.take(rows)
    member_region_ids = member_leader_ids
    if origins := [each.origins for each in regions if each.origins is not None]:
        region_ids = _held_ids(topology, origins)
        member_region_ids = region_ids.take(rows)
    assignments = [pa.array(sample_ticks.take(rows), TIME), device_ids, member_region_ids, member_leader_ids]
    statistics = region_statistics(rows, joined("samples"), values, errors, regions[0].period)
    samples = [pa.array(sample_ticks, TIME), region_ids, leader_ids, joined("samples")]
    samples += [pa.array(joined("sampled_at"), TIME), *statistics]
    assignments += [values, errors, pa.array(read_at, TIME), *device_offsets]
    schema = ASSIGNMENTS.append(DEVICE_OFFSET) if device_offsets else ASSIGNMENTS
    return pa.table(assignments, schema=schema), pa.table(samples, schema=SAMPLES)


def region_statistics(
    rows: np.ndarray, samples: np.ndarray, values: np.ndarray, errors: np.ndarray, period: float | None
) -> list[np.ndarray]:
    """The last six columns of `samples`. `rows` has each member's place among the samples."""
    if period:
        return _circular_statistics(rows, samples, values, errors, period)
    return _statistics(rows, len(samples), values, errors)


def _statistics(rows: np.ndarray, count: int, values: np.ndarray, errors: np.ndarray) -> list[np.ndarray]:
    """Size, mean, standard deviation, least and greatest value and worst error of each region."""
    low, high, worst = np.full(count, np.inf), np.full(count, -np.inf), np.zeros(count)
    np.minimum.at(low, rows, values)
    np.maximum.at(high, rows, values)
    np.maximum.at(worst, rows, errors)
    sizes = np.bincount(rows, minlength=count)
    # Where sums or squares would leave the range of a float, work in units of a power of two.
    _, exponents = np.frexp(np.maximum(-low, high))
    exponents[np.abs(exponents) < 400] = 0
    with np.errstate(under="ignore", over="ignore"):
        if exponents.any():
            values = np.ldexp(values, -exponents[rows])
        # Rounding must not take the mean of equal readings away from them.
        means = np.clip(np.bincount(rows, values, count) / sizes, np.ldexp(low, -exponents), np.ldexp(high, -exponents))
        deviations = values - means.take(rows)
        spreads = np.ldexp(np.sqrt(np.bincount(rows, deviations * deviations, count) / sizes), exponents)
        return [sizes, np.ldexp(means, exponents), np.minimum(spreads, np.finfo(np.float64).max), low, high, worst]


def _circular_statistics(
    rows: np.ndarray, samples: np.ndarray, values: np.ndarray, errors: np.ndarray, period: float
) -> list[np.ndarray]:
    """Those of the members' turns from the sample. The least and greatest value are the ends of that arc."""
    with np.errstate(over="ignore", invalid="ignore"):
        turns = np.nan_to_num(towards(Bound(0.0, period), values, samples.take(rows)))
    sizes, means, spreads, least, greatest, worst = _statistics(rows, len(samples), turns, errors)
    low, high = np.full(len(samples), np.inf), np.full(len(samples), -np.inf)
    np.minimum.at(low, rows, np.where(turns == least.take(rows), values, np.inf))
    np.maximum.at(high, rows, np.where(turns == greatest.take(rows), values, -np.inf))
    # Twice, since a hair below 0 wraps to the period itself.
    return [sizes, (samples + means) % period % period, spreads, low, high, worst]


def _held_ids(topology: Topology, origins: list[Origins]) -> pa.StringArray:
    founder_ids, founders = topology.ids, np.concatenate([each.founders for each in origins])
    # An election's list of the departed changes only with the topology.
    if departed := origins[0].departed:
        founder_ids = pa.concat_arrays([founder_ids, pa.array(departed, pa.string())])
    return dated_ids(founder_ids.take(founders), np.concatenate([each.founded for each in origins]))


def dated_ids(founders: pa.Array, first_ticks: np.ndarray) -> pa.StringArray:
    founded = pa.array(first_ticks).dictionary_encode()
    ticks = founded.dictionary.to_numpy()
    seconds, exact = (np.datetime_as_string(ticks.astype("M8[us]"), unit, "UTC") for unit in ("s", "us"))
    stamps = pa.array(np.where(ticks % SECOND == 0, seconds, exact), pa.string())
    parts = [founders, stamps.take(founded.indices), pa.scalar("@")]
    return pyarrow.compute.call_function("binary_join_element_wise", parts)
