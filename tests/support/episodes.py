"""The rule of docs/episodes.md in plain Python, with sets. It shares nothing with the product."""

from collections import defaultdict


def plain_episodes(ticks, *, margin, above=None, below=None, least=3):
    """For each (tick, values by live device, links): members by episode id, and the heir of each one that merged."""
    limits = {side: limit for side, limit in ((1, above), (-1, below)) if limit is not None}
    sides, episode_of, ages = {}, {}, {}
    for tick, values, links in ticks:
        kept = {d: s for d, s in sides.items() if d in values and s * values[d] > s * limits[s] - margin}
        reached = {d: s for d, value in values.items() for s, limit in limits.items() if s * value >= s * limit}
        before, sides = sides, kept | reached
        past = {device: episode for device, episode in episode_of.items() if sides.get(device) == before[device]}
        members = defaultdict(set)
        for area in _areas(sides, links):
            met = {past[device] for device in area if device in past}
            if not met and len(area) >= least:
                met = {f"{min(area)}@{tick:%Y-%m-%dT%H:%M:%SZ}"}
                ages[min(met)] = len(ages)
            if met:
                members[min(met, key=ages.get)] |= area
        episode_of = {device: episode for episode, devices in members.items() for device in devices}
        heirs = {
            ended: min((episode_of[device] for device in past if past[device] == ended), key=ages.get)
            for ended in set(past.values()) - members.keys()
        }
        yield tick, {episode: sorted(devices) for episode, devices in members.items()}, heirs


def _areas(sides, links):
    area_of = {device: {device} for device in sides}
    for a, b in links:
        if a in sides and sides[a] == sides.get(b) and area_of[a] is not area_of[b]:
            large, small = sorted((area_of[a], area_of[b]), key=len, reverse=True)
            large |= small
            area_of |= dict.fromkeys(small, large)
    return sorted({id(area): area for area in area_of.values()}.values(), key=min)


def told(rows):
    """Rows of `episodes` in the shape that `plain_episodes` gives, for the ticks that have any."""
    ticks = defaultdict(lambda: ({}, {}))
    for row in rows:
        members, heirs = ticks[row["tick"]]
        assert row["episode_id"] not in members
        members[row["episode_id"]] = row["members"]
        heirs |= dict.fromkeys(row["absorbed"], row["episode_id"])
    return [(tick, *ticks[tick]) for tick in sorted(ticks)]
