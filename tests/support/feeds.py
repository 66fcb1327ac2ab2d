"""Random histories for the output topics, with all that a consumer should learn from them."""

import random
from contextlib import closing
from datetime import UTC, datetime, timedelta

import pyarrow as pa

from spacefluid.connectors.kafka.output_topics import OutputEncoder
from spacefluid.connectors.kafka.outputs.delivery import Delivery
from spacefluid.schemas.broker import OutputSettings
from spacefluid.schemas.tables import ASSIGNMENTS, DEVICE_OFFSET, SAMPLES

START = datetime(2024, 3, 1, tzinfo=UTC)
NAMES = ['quo"te', "back\\slash", "née\n☃", *(f"d{number}" for number in range(17))]


def random_ticks(count, seed=0, first=0, offsets=False):
    """Pairs of tables, one pair a tick. Devices move, leave and return, and every fourth tick changes nothing."""
    chance, ticks = random.Random(seed), []
    members, shifts, values = {}, {}, dict.fromkeys(NAMES[:7], 0.5)
    for number in range(first, first + count):
        if not members or number % 4:
            for device in chance.sample(NAMES, 6):
                members[device] = chance.choice(list(values))
            for device in chance.sample(NAMES, 3) if offsets else ():
                shifts[device] = chance.choice([0.0, chance.uniform(-9, 9)])
            members.pop(chance.choice(NAMES), None)
            values[chance.choice(list(values))] = chance.choice([0.5, chance.uniform(-50, 50)])
        tick = START + timedelta(hours=number)
        assignments = [
            {"tick": tick, "device_id": name, "region_id": members[name], "device_offset": shifts.get(name, 0.0)}
            for name in sorted(members)
        ]
        samples = [
            {"tick": tick, "region_id": region, "leader_id": region, "sampled_at": tick, "std": 0.0, "max_error": 0.0}
            | dict.fromkeys(("value", "mean", "min", "max"), values[region])
            | {"size": list(members.values()).count(region)}
            for region in sorted(set(members.values()))
        ]
        schema = ASSIGNMENTS.append(DEVICE_OFFSET) if offsets else ASSIGNMENTS
        ticks.append((pa.Table.from_pylist(assignments, schema), pa.Table.from_pylist(samples, SAMPLES)))
    return ticks


def joined(ticks):
    return [pa.concat_tables(tables) for tables in zip(*ticks, strict=True)]


def feed_settings(topic="readings", brokers="127.0.0.1", *, changes=False, members=False, feed=False):
    topics = {"assignments_topic": members and f"{topic}.members", "feed_topic": feed and f"{topic}.feed"}
    topics = {flag: name for flag, name in topics.items() if name}
    return OutputSettings(brokers=brokers, topic=topic, samples_on_change=changes, **topics)


def deliver(client, tables):
    with closing(client.producer()) as producer:
        list(Delivery(producer).send(pa.concat_tables(tables), {}))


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


def estimates_in(assignments, samples):
    """Pairs of a tick and its devices' estimates, from rows of the two tables."""
    values, ticks = {(row["tick"], row["region_id"]): row["value"] for row in samples}, {}
    for row in assignments:
        estimate = values[row["tick"], row["region_id"]] + row.get("device_offset", 0)
        ticks.setdefault(row["tick"], {})[row["device_id"]] = estimate
    return sorted(ticks.items())


def true_estimates(ticks):
    return estimates_in(*(table.to_pylist() for table in joined(ticks)))


def learnt_estimates(whole_ticks):
    return [(tick.tick, {device: tick.value(device) for device in tick.assignments}) for tick in whole_ticks]
