"""An invented fleet for a case: its device tables, its messages, and the settings that it is sampled under."""

import json
import math
import random
from datetime import UTC, datetime, timedelta
from itertools import groupby, pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo

# The zone's clocks go forward on the third day.
START, ZONE = datetime(2024, 3, 8, 6, tzinfo=UTC), "America/Los_Angeles"
FORGET_AFTER = timedelta(hours=12)
RETAIN, NEIGHBOURS, EPISODE_SIZE, ROUNDING = 1, 3, 2, 1.5
PARTITIONS = 2
_DEVICES = 12


class Rule(NamedTuple):
    """One signal's settings."""

    name: str
    tolerance: float
    valid: tuple
    period: float | None = None
    relative: float | None = None
    above: float | None = None


class Reading(NamedTuple):
    device_id: str
    time: datetime
    values: dict
    # None if the message has no usable coordinates.
    fix: tuple | None
    text: str


def _ticks(count, zone):
    """A tick begins when the zone's clocks reach or pass an even hour."""
    hours = (START + timedelta(hours=number) for number in range(2 * count + 2))
    return [next(own) for _, own in groupby(hours, lambda hour: hour.astimezone(zone).hour // 2)][: count + 1]


class World:
    def __init__(self, case):
        self.case, self._chance = case, random.Random(case.seed)
        # A replay can be stopped only between groups of ticks, which are long unless each device is a key.
        count = 560 if case.source == "replay" and case.engine != "keyed" else 66
        self.zone = ZoneInfo(ZONE if case.zone else "UTC")
        edges = _ticks(count, self.zone)
        self.ticks, self.end_of = edges[:-1], dict(pairwise(edges))
        self.stop = self.ticks[30]
        tolerance, valid = (30, (0, 360)) if case.period else (5, (0, 100))
        self.rules = [Rule("value", tolerance, valid, case.period, case.relative, 22 if case.episodes else None)]
        self.rules += [Rule("other", 2, (-50, 50))] * (case.signals > 1)
        self._homes = {f"d{number:02d}": self._somewhere() for number in range(2 * _DEVICES)}
        self.tables = self._tables()
        self.readings = self._readings()

    def _somewhere(self):
        return round(self._chance.uniform(1, 9), 3), round(self._chance.uniform(1, 9), 3)

    def _tables(self):
        """The device table before the stop, and from it on. Where readings name the devices, it lacks a few."""
        names = list(self._homes)
        listed = names[: _DEVICES if self.case.positions == "fixed" else 7]
        before = {name: self._homes[name] for name in listed}
        if self.case.edit == "some":
            after = {name: self._homes[name] for name in (*listed[2:], *names[_DEVICES : _DEVICES + 2])}
            return before, after | {listed[3]: self._somewhere()}
        return before, {name: self._homes[name] for name in names[_DEVICES:]} if self.case.edit else before

    def _reporting(self, tick):
        names = list(self._homes)
        # One device that is listed and one that may not be, for longer than it takes to be forgotten.
        if self.ticks[8] <= tick < self.ticks[20]:
            return [name for name in names[:_DEVICES] if name not in ("d04", "d09")]
        if tick < self.stop or not self.case.edit:
            return names[:_DEVICES]
        if self.case.edit == "some":
            return names[: _DEVICES + 2]
        # The old devices go on for a while, and the new ones begin only after that.
        return names[:_DEVICES] if tick < self.ticks[33] else names[_DEVICES:]

    def _readings(self):
        chance, readings, places = self._chance, [], dict(self._homes)
        for number, tick in enumerate(self.ticks):
            # The whole fleet falls silent once, for longer than values are retained.
            for name in self._reporting(tick) if not 44 <= number < 47 else ():
                joins_late = name in ("d10", "d11") and number < 5
                count = 0 if joins_late else 1 if number == 29 else chance.choice([0, 1, 1, 1, 2, 3])
                for minute in chance.sample(range((self.end_of[tick] - tick) // timedelta(minutes=1)), count):
                    if self.case.positions != "fixed" and int(name[1:]) % 3 == 0:
                        places[name] = tuple(round(at + chance.uniform(-0.4, 0.4), 3) for at in places[name])
                    time = tick + timedelta(minutes=minute)
                    readings.append(self._reading(name, time, number, places[name], len(readings)))
        return sorted(readings, key=lambda reading: reading.time)

    def _reading(self, name, time, number, place, earlier):
        chance, (x, y) = self._chance, place
        wave = math.sin(x / 2 + number / 6) + math.cos(y / 3 - number / 11) / 2
        level = (wave * 70 + chance.gauss(0, 9)) % 360 if self.case.period else 12 + 14 * wave + chance.gauss(0, 2)
        values = {"value": round(max(level, 0), 1), "other": round(y - 4 * wave + chance.gauss(0, 0.5), 2)}
        if chance.random() < 0.02:
            values[chance.choice(list(values))] = 9999
        fix, coordinates = place, {"x": x, "y": y}
        if earlier > _DEVICES and chance.random() < 0.08:
            no_fixes = [{}, {"x": 0, "y": 0}, {"x": 1e300, "y": 2}, {"x": "near", "y": 2}, {"lat": 48.1, "lon": 11.5}]
            fix, coordinates = None, chance.choice(no_fixes)
        text = json.dumps({"device_id": name, "time": time.isoformat()} | values | coordinates)
        return Reading(name, time, values, fix, text)

    def table_at(self, tick):
        return self.tables[tick >= self.stop]

    def write_devices(self, file, tick):
        rows = "".join(f"{name},{x},{y}\n" for name, (x, y) in self.table_at(tick).items())
        file.write_text(f"device_id,x,y\n{rows}")

    def toml(self):
        case = self.case
        common = {"tick": "2h", "retain": RETAIN, "neighbours": NEIGHBOURS, "aggregate": case.aggregate}
        common |= {"store": case.store, "tiles": case.tiles, "positions": case.positions}
        common |= {"day_zone": self.zone.key, "all_readings": case.every}
        common |= {"forget_after": "12h" if case.forget else "never"} if case.positions != "fixed" else {}
        common |= {"afresh": {"hold": False}, "hold": {}}.get(case.strategy, {case.strategy: True})
        common |= {"engine": "rounds", "key_by_device": case.engine == "keyed"} if case.engine != "settled" else {}
        common |= {
            "young": {},
            "packed": {"pack_after": "1d"},
            "rounded": {"pack_after": "1d", "keep_exact": "2d", "rounding": ROUNDING},
            "bare": {"pack_after": "1d", "keep_exact": "2d", "rounding": ROUNDING, "keep_regions": "3d"},
        }[case.age]
        text = _keys(common)
        for rule in self.rules:
            own = {"tolerance": rule.tolerance, "valid": "{}:{}".format(*rule.valid)}
            own |= {"period": rule.period, "relative": rule.relative, "above": rule.above}
            own |= {"episode_size": EPISODE_SIZE} if rule.above else {}
            text += f"[signals.{rule.name}]\n" * (case.signals > 1) + _keys(own)
        return text


def _keys(settings):
    return "".join(f"{key} = {json.dumps(given)}\n" for key, given in settings.items() if given is not None)
