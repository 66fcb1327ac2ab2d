"""What the manual says that each tick must hold, in plain loops. It imports nothing of the product."""

import math
from collections import defaultdict
from typing import NamedTuple

from pairs.world import EPISODE_SIZE, NEIGHBOURS, RETAIN, TICK, tick_of


class Truth(NamedTuple):
    # By live device.
    values: dict
    links: set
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


def truths(world, rule):
    """By tick, for the ticks that have a live device."""
    by_tick, kind = defaultdict(lambda: defaultdict(list)), world.case.positions
    for reading in world.readings:
        if rule.valid[0] <= reading.values[rule.name] <= rule.valid[1]:
            by_tick[tick_of(reading.time)][reading.device_id].append(reading)
    fixes, last, episodes, found = {}, {}, _Episodes(rule), {}
    for tick in world.ticks:
        table = world.table_at(tick)
        for name, readings in by_tick[tick].items():
            for reading in readings:
                if reading.fix and (kind == "latest" or name not in fixes):
                    fixes[name] = reading.fix
        places = {"fixed": table, "first": fixes | table, "latest": table | fixes}[kind]
        for name in by_tick[tick].keys() & places.keys():
            last[name] = tick, _aggregate(world.case.aggregate, rule, by_tick[tick][name])
        values = {name: value for name, (at, value) in last.items() if tick - at <= RETAIN * TICK and name in places}
        links = _nearest({name: places[name] for name in values} if kind == "latest" else places)
        standing = episodes.follow(tick, values, links)
        if values:
            found[tick] = Truth(values, links, standing)
    return found


def _aggregate(name, rule, readings):
    values = [reading.values[rule.name] for reading in readings]
    if name != "mean" or len(set(values)) == 1:
        return {"max": max(values), "min": min(values)}.get(name, values[-1])
    if not rule.period:
        return math.fsum(values) / len(values)
    turns = [value / rule.period * math.tau for value in values]
    return math.atan2(sum(map(math.sin, turns)), sum(map(math.cos, turns))) / math.tau * rule.period % rule.period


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
