"""What the manual says that each tick must hold, in plain loops. It imports nothing of the product."""

import math
from bisect import bisect
from collections import defaultdict
from typing import NamedTuple

from pairs.world import EPISODE_SIZE, FORGET_AFTER, NEIGHBOURS, RETAIN


class Truth(NamedTuple):
    # By live device.
    values: dict
    # What each keeps if it now falls silent. Only a mean by time differs from its value.
    retained: dict
    links: set
    # Live or not.
    fleet: set
    # Members, by the episode's id.
    episodes: dict


def distance(rule, value, other):
    gap = abs(value - other)
    return min(gap % rule.period, rule.period - gap % rule.period) if rule.period else gap


def bound(rule, value):
    return max(rule.tolerance, (rule.relative or 0) * abs(value))


def parts(members, links):
    """The connected sets among the members."""
    left, found = set(members), []
    while left:
        part = {left.pop()}
        while reached := {end for link in links if part & set(link) for end in link} & left:
            part, left = part | reached, left - reached
        found.append(part)
    return found


def accepted(world, rule):
    return [each for each in world.readings if rule.valid[0] <= each.values[rule.name] <= rule.valid[1]]


def truths(world, rule):
    """By tick, for the ticks that have a live device."""
    by_tick = defaultdict(lambda: defaultdict(list))
    for reading in accepted(world, rule):
        by_tick[bisect(world.ticks, reading.time) - 1][reading.device_id].append(reading)
    fleet, last, episodes, found = _Fleet(world.case), {}, _Episodes(rule), {}
    for number, tick in enumerate(world.ticks):
        places = fleet.places(tick, world.table_at(tick), by_tick[number])
        before = {name: value for name, (at, value) in last.items() if number - at <= RETAIN + 1}
        values = {name: value for name, (at, value) in last.items() if number - at <= RETAIN and name in places}
        for name in by_tick[number].keys() & places.keys():
            series = [(reading.time, reading.values[rule.name]) for reading in by_tick[number][name]]
            if world.case.aggregate == "time-mean":
                values[name] = _mean_by_time(rule, [(tick, before.get(name)), *series], world.end_of[tick])
                last[name] = number, series[-1][1]
            else:
                values[name] = _aggregate(world.case.aggregate, rule, [value for _, value in series])
                last[name] = number, values[name]
        links = _nearest({name: places[name] for name in values} if world.case.positions == "latest" else places)
        standing = episodes.follow(tick, values, links)
        if values:
            found[tick] = Truth(values, {name: last[name][1] for name in values}, links, set(places), standing)
    return found


class _Fleet:
    def __init__(self, case):
        self._case, self._fixes, self._heard, self._gone = case, {}, {}, set()

    def places(self, tick, table, readings):
        kind = self._case.positions
        for name, own in readings.items():
            self._heard[name] = own[-1].time
            for fix in filter(None, (reading.fix for reading in own)):
                if kind == "latest" or name not in self._fixes or name in self._gone:
                    self._fixes[name] = fix
                    self._gone.discard(name)
        places = {"fixed": table, "first": self._fixes | table, "latest": table | self._fixes}[kind]
        silent = {name for name in places if tick - self._heard.setdefault(name, tick) >= FORGET_AFTER}
        if self._case.forget:
            self._gone |= silent
            return {name: place for name, place in places.items() if name not in silent}
        return places


def _aggregate(name, rule, values):
    if name == "mean":
        return _mean(rule, [(value, 1) for value in values])
    return {"max": max(values), "min": min(values), "latest": values[-1]}[name]


def _mean_by_time(rule, series, end):
    spans = zip(series, [*(time for time, _ in series[1:]), end], strict=True)
    weighted = [(value, (until - since).total_seconds()) for (since, value), until in spans]
    return _mean(rule, [(value, weight) for value, weight in weighted if weight and value is not None])


def _mean(rule, weighted):
    def total(of):
        return math.fsum(of(value) * weight for value, weight in weighted)

    if len({value for value, _ in weighted}) == 1:
        return weighted[0][0]
    if not rule.period:
        return total(float) / total(lambda _: 1)
    radians = math.tau / rule.period
    angle = math.atan2(total(lambda value: math.sin(value * radians)), total(lambda value: math.cos(value * radians)))
    return angle / radians % rule.period


def _nearest(places):
    links = set()
    for name, place in places.items():
        others = sorted((math.dist(place, there), other) for other, there in places.items() if other != name)
        links |= {tuple(sorted((name, other))) for _, other in others[:NEIGHBOURS]}
    return links


class _Episodes:
    def __init__(self, rule):
        self._rule, self._over, self._standing = rule, set(), {}

    def follow(self, tick, values, links):
        if (limit := self._rule.above) is None:
            return {}
        back = limit - bound(self._rule, limit)
        self._over = {name for name, value in values.items() if value >= limit or (name in self._over and value > back)}
        standing = defaultdict(set)
        for area in parts(self._over, links):
            if held := [begun for begun, members in self._standing.items() if members & area]:
                standing[min(held)] |= area
            elif len(area) >= EPISODE_SIZE:
                standing[tick, min(area)] = area
        self._standing = standing
        return {f"{name}@{begun:%Y-%m-%dT%H:%M:%SZ}": members for (begun, name), members in standing.items()}
