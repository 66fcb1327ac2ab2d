"""The promises that one tick can show: leaders, connection, the bound, path errors and statistics.

All ticks of a span form one graph, with a node per assignment and an edge per link inside a region. So a span costs a
few array operations and one graph search, however many ticks it has.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from ...schemas.sampling import METRICS, METRICS_WITH_LENGTH
from ..rule import StoredRule
from .history import numbers, places
from .span import Indices, Span

# Sums and lengths computed here may round otherwise than the stored ones, by this share of their scale.
_ROUNDING = 1e-9

Floats = NDArray[np.float64]


def check_regions(span: Span, rule: StoredRule, rounded_by: float = 0.0) -> None:
    _check_leaders(span, rule)
    one, other, length = _links_inside_regions(span, rule)
    reached = _check_connection(span, one, other)
    span.members.report("storage", ~np.isfinite(span.estimate), lambda row: f"its estimate is {span.estimate[row]}.")
    if not rule.has_readings:
        return
    _check_bound(span, rule, rounded_by * (1 + _ROUNDING))
    if rule.metric == "band":
        _compare_path_errors(span, _difference(span.value, span.estimate, rule), reached, rounding=0)
    elif rule.metric in METRICS and not rounded_by:
        _compare_path_errors(span, _cheapest_paths(span, rule, one, other, length), reached, rounding=_ROUNDING)
    else:
        _check_paths_descend(span, one, other, reached)
    _check_statistics(span, rule)


def _difference(value: Floats, other: np.ndarray, rule: StoredRule) -> Floats:
    if rule.period is None:
        return np.abs(value - other)
    one_way = np.abs(value - other) % rule.period
    return np.minimum(one_way, rule.period - one_way)


def _check_leaders(span: Span, rule: StoredRule) -> None:
    members, samples = span.members, span.samples
    samples.report(
        "leader", span.leader < 0, lambda row: f"it leads region {samples.cell('region_id', row)}, but is not in it."
    )
    members.report(
        "leader",
        places(members.table["leader_id"], span.ids) != samples.device[span.region],
        lambda row: (
            f"it follows {members.cell('leader_id', row)}, "
            f"but the leader of its region is {samples.cell('leader_id', int(span.region[row]))}."
        ),
    )
    if not rule.holds:
        samples.report(
            "leader",
            places(samples.table["region_id"], span.ids) != samples.device,
            lambda row: (
                f"its region is named {samples.cell('region_id', row)}, but without hold takes the leader's id."
            ),
        )


def _check_bound(span: Span, rule: StoredRule, rounded_by: float) -> None:
    members, value, estimate = span.members, span.value, span.estimate
    members.report("storage", ~np.isfinite(value), lambda row: f"its value is {members.cell('value', row)}.")
    bound = np.fmax(rule.tolerance, (rule.relative or 0) * (np.abs(value) + rounded_by))
    word = "its bound" if rule.relative else "the tolerance"
    # Only with band does a path error follow from the rounded value.
    too_far = ~(span.path_error < bound + rounded_by * (rule.metric == "band"))
    members.report(
        "bound", too_far, lambda row: f"its path error is {span.path_error[row]}, and {word} is {bound[row]}."
    )
    if rule.bounds_readings:
        limit = rounded_by + (bound if rule.metric == "band" else bound * (1 + _ROUNDING))
        members.report(
            "bound",
            ~too_far & (_difference(value, estimate, rule) >= limit),
            lambda row: f"it reads {value[row]} and is estimated at {estimate[row]}, but {word} is {bound[row]}.",
        )


def _links_inside_regions(span: Span, rule: StoredRule) -> tuple[Indices, Indices, Floats]:
    """The rows of the two members, and the link's length if the metric needs it."""
    region_at, found = np.append(span.region, -1).astype(np.int32)[span.member_at], []
    for fleet, steps in span.stretches():
        region_of_a, member_at = region_at[steps, fleet.a], span.member_at[steps]
        step, link = np.nonzero((region_of_a == region_at[steps, fleet.b]) & (region_of_a >= 0))
        length = fleet.lengths[link] if rule.metric in METRICS_WITH_LENGTH else np.empty(0)
        found.append((member_at[step, fleet.a[link]], member_at[step, fleet.b[link]], length))
    one, other, length = map(np.concatenate, zip(*found, strict=True))
    return one, other, length


def _graph(span: Span, one: Indices, other: Indices, costs: Floats) -> csr_array:
    """Stored zeros count as edges, which matters for devices that share a position."""
    return csr_array((costs, (one, other)), shape=(len(span.members), len(span.members)))


def _check_connection(span: Span, one: Indices, other: Indices) -> NDArray[np.bool_]:
    """Gives the members that reach their leader."""
    _, part = connected_components(_graph(span, one, other, np.ones(len(one))), directed=False)
    leader = span.leader[span.region]
    reached = (leader >= 0) & (part == part[leader])
    span.members.report(
        "connected",
        (leader >= 0) & ~reached,
        lambda row: (
            f"no links within region {span.members.cell('region_id', row)} "
            f"join it to the leader {span.members.cell('device_id', int(leader[row]))}."
        ),
    )
    return reached


def _cheapest_paths(span: Span, rule: StoredRule, one: Indices, other: Indices, length: Floats) -> Floats:
    difference = _difference(span.value[one], span.value[other], rule)
    if rule.metric == "diff":
        costs = np.maximum(difference, rule.least_cost)
    elif rule.metric == "mix":
        costs = np.maximum(difference, rule.least_cost) * np.maximum(length, rule.least_cost)
    else:
        costs = length + rule.hop_cost
        if rule.metric == "classes":
            classes = np.searchsorted(rule.class_limits, span.value, side="left")
            costs = costs + rule.class_penalty * np.abs(classes[one] - classes[other])
    leaders = span.leader[span.leader >= 0]
    if not len(leaders):
        return np.full(len(span.members), np.inf)
    graph = _graph(span, one, other, np.where(np.isnan(costs), np.inf, costs))
    return dijkstra(graph, directed=False, indices=leaders, min_only=True)


def _compare_path_errors(span: Span, expected: Floats, reached: NDArray[np.bool_], rounding: float) -> None:
    span.members.report(
        "path_error",
        reached & ~np.isclose(span.path_error, expected, rtol=rounding, atol=0),
        lambda row: f"its path error is stored as {span.path_error[row]}, but works out as {expected[row]}.",
    )


def _check_paths_descend(span: Span, one: Indices, other: Indices, reached: NDArray[np.bool_]) -> None:
    """All that holds for any metric: a leader has 0, and any other member has a neighbour with no more than itself."""
    error = span.path_error
    least_nearby = np.full(len(error), np.inf)
    np.minimum.at(least_nearby, one, error[other])
    np.minimum.at(least_nearby, other, error[one])
    leads = span.leader[span.region] == np.arange(len(error))
    span.members.report(
        "path_error",
        reached & np.where(leads, error != 0, error < least_nearby),
        lambda row: f"its path error is {error[row]}, which no path from its leader can give.",
    )


def _check_statistics(span: Span, rule: StoredRule) -> None:
    samples, region, value, count = span.samples, span.region, span.value, len(span.samples)
    if rule.period is not None:
        # The statistics are those of the values as seen from the sample, within half a turn of it.
        half, sample = rule.period / 2, span.sample[region]
        value = sample + ((value - sample + half) % rule.period - half)

    def extreme(of: Floats, pick: np.ufunc, start: float) -> Floats:
        found = np.full(count, start)
        pick.at(found, region, of)
        return found

    size = np.bincount(region, minlength=count)
    least, greatest = extreme(value, np.minimum, np.inf), extreme(value, np.maximum, -np.inf)
    # Scaled to at most 1, so that no sum or square of huge readings overflows.
    scale = np.maximum(np.maximum(np.abs(least), np.abs(greatest)), np.finfo(float).tiny)
    scaled = value / scale[region]
    mean = np.bincount(region, scaled, count) / size
    std = np.sqrt(np.bincount(region, (scaled - mean[region]) ** 2, count) / size)
    for column, expected, slack in (
        ("size", size, 0),
        ("mean", mean * scale, _ROUNDING * scale),
        ("std", std * scale, _ROUNDING * scale),
        ("min", least, 0),
        ("max", greatest, 0),
        ("max_error", extreme(span.path_error, np.maximum, -np.inf), 0),
    ):
        agrees = np.abs(numbers(samples.table[column]) - expected) <= slack
        if rule.period is not None and column != "size" and column != "max_error":
            agrees = _difference(numbers(samples.table[column]), expected, rule) <= _ROUNDING * (scale + rule.period)
        samples.report(
            "statistics",
            ~agrees & ((size > 0) | (column == "size")),
            lambda row, column=column, expected=expected: (
                f"its region {samples.cell('region_id', row)} has {column} {samples.cell(column, row)}, "
                f"but the members in assignments give {expected[row]}."
            ),
        )
