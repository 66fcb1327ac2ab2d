"""Random histories for the output topics, with all that a consumer should learn from them."""

import random
from datetime import UTC, datetime, timedelta

import pyarrow as pa

from spacefluid.connectors.kafka.output_topics import OutputEncoder
from spacefluid.schemas.broker import OutputSettings
from spacefluid.schemas.tables import ASSIGNMENTS, SAMPLES

START = datetime(2024, 3, 1, tzinfo=UTC)
NAMES = ['quo"te', "back\\slash", "née\n☃", *(f"d{number}" for number in range(17))]


def random_ticks(count, seed=0, first=0):
    """Pairs of tables, one pair a tick. Devices move, leave and return, and every fourth tick changes nothing."""
    chance, ticks = random.Random(seed), []
    members, values = {}, dict.fromkeys(NAMES[:7], 0.5)
    for number in range(first, first + count):
        if not members or number % 4:
            for device in chance.sample(NAMES, 6):
                members[device] = chance.choice(list(values))
            members.pop(chance.choice(NAMES), None)
            values[chance.choice(list(values))] = chance.choice([0.5, chance.uniform(-50, 50)])
        tick = START + timedelta(hours=number)
        assignments = [{"tick": tick, "device_id": name, "region_id": members[name]} for name in sorted(members)]
        samples = [
            {"tick": tick, "region_id": region, "leader_id": region, "sampled_at": tick, "std": 0.0, "max_error": 0.0}
            | dict.fromkeys(("value", "mean", "min", "max"), values[region])
            | {"size": list(members.values()).count(region)}
            for region in sorted(set(members.values()))
        ]
        ticks.append((pa.Table.from_pylist(assignments, ASSIGNMENTS), pa.Table.from_pylist(samples, SAMPLES)))
    return ticks


def joined(ticks):
    return [pa.concat_tables(tables) for tables in zip(*ticks, strict=True)]


def feed_settings(topic="readings", brokers="127.0.0.1", *, changes=False, members=False):
    assignments_topic = f"{topic}.members" if members else None
    return OutputSettings(brokers=brokers, topic=topic, samples_on_change=changes, assignments_topic=assignments_topic)


def outboxes(settings, ticks):
    feed = OutputEncoder(settings, None)
    return [feed.messages(*tables) for tables in ticks]


def truth(ticks, members=True):
    return [
        (
            samples["tick"][0].as_py(),
            {row["region_id"]: row["value"] for row in samples.to_pylist()},
            {row["device_id"]: row["region_id"] for row in assignments.to_pylist()} if members else None,
        )
        for assignments, samples in ticks
    ]


def learnt(whole_ticks):
    return [
        (tick.tick, {region: sample.value for region, sample in tick.samples.items()}, tick.assignments)
        for tick in whole_ticks
    ]
