"""The tracker, against a plain implementation of its rule and on small cases."""

import pickle
import random
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pytest
from support.episodes import plain_episodes, told

from spacefluid.sampler.episodes.tracker import Tracker
from spacefluid.sampler.fleet.topology import Topology
from spacefluid.sampler.rules.bound import Bound
from spacefluid.schemas.episodes import EpisodeSettings
from spacefluid.schemas.times import SECOND

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
NAN = float("nan")


def topology(names, links, **columns):
    ends = ([names.index(link[end]) for link in links] for end in (0, 1))
    return Topology.from_pairs(pa.table({"device_id": names, **columns}), *ends)


def follow(ticks, *, above=50, below=None, relative=0, **columns):
    """On a row of devices a, b, c and so on. `ticks` has the values by second, or is a list of them."""
    ticks = ticks if isinstance(ticks, dict) else dict(enumerate(ticks))
    names = list("abcdefghi")[: len(ticks[0])]
    row = topology(names, list(pairwise(names)), **columns)
    steps = [(second * SECOND, np.array(values, float), row) for second, values in ticks.items()]
    tracker = Tracker(EpisodeSettings(above=above, below=below), Bound(10, relative=relative), SECOND)
    followed = tracker.advance(steps, row.ids, np.arange(len(names)))
    return followed.episodes.to_pylist(), followed.events.to_pylist()


@pytest.mark.parametrize("seed", range(8))
def test_any_fleet_gives_the_plain_rule_s_episodes_however_it_is_edited_grouped_and_resumed(seed):
    chance = random.Random(seed)
    roster = [f"d{number:02d}" for number in chance.sample(range(40), 40)]
    rule = {"above": 6, "below": chance.choice([None, -6, 4])}
    settings = EpisodeSettings(**rule, episode_size=1 + seed % 4)
    state, levels, second, plain, rows, events = None, dict.fromkeys(roster, 0), 0, [], [], []
    for _ in range(30):
        names, group = sorted(chance.sample(roster, chance.randint(36, 40))), []
        for _ in range(chance.randint(1, 5)):
            # New links in every tick, as among devices that move.
            links = [(a, b) for at, a in enumerate(names) for b in names[at + 1 : at + 4] if chance.random() < 0.6]
            levels = {name: round(0.8 * level + chance.gauss(0, 4)) for name, level in levels.items()}
            live = {name: levels[name] for name in names if chance.random() < 0.95} if chance.random() < 0.95 else {}
            plain.append((EPOCH + timedelta(seconds=second), live, links))
            values = np.array([live.get(name, NAN) for name in names], float)
            group += [(second * SECOND, values, topology(names, links))] if live else []
            second += 1
        tracker = Tracker(settings, Bound(3), SECOND, pickle.loads(pickle.dumps(state)))
        if group and (followed := tracker.advance(group, pa.array(roster), np.array([*map(roster.index, names)]))):
            rows, events = rows + followed.episodes.to_pylist(), events + followed.events.to_pylist()
        state = tracker.state()
    expected = [tick for tick in plain_episodes(plain, **rule, margin=3, least=settings.episode_size) if tick[1]]
    assert told(rows) == expected
    began = [event["episode_id"] for event in events if event["event"] == "began"]
    assert sorted(began) == sorted({row["episode_id"] for row in rows})
    assert len(began) == tracker.counts.begun > 3
    assert len(events) == 2 * tracker.counts.begun - tracker.counts.open


def test_an_episode_keeps_its_id_while_it_moves_splits_and_shrinks():
    rows, events = follow([[50, 60, 50, 0, 0], [0, 41, 70, 55, 55], [0, 41, 40, 70, 0], [0, 0, 0, 45, 0], [0] * 5])
    assert ["".join(row["members"]) for row in rows] == ["abc", "bcde", "bd", "d"]
    assert {row["episode_id"] for row in rows + events} == {"a@1970-01-01T00:00:00Z"}
    fields = "event", "size", "peak", "peak_device_id", "reason"
    assert [tuple(map(event.get, fields)) for event in events] == [
        ("began", 3, 60, "b", None),
        ("ended", 4, 70, "c", "cleared"),
    ]
    assert events[1]["tick"] == EPOCH + timedelta(seconds=4)


def test_under_a_relative_tolerance_the_margin_is_the_bound_at_the_limit():
    rows, _ = follow([[50, 50, 50], [26, 26, 25]], relative=0.5)
    assert [row["size"] for row in rows] == [3, 2]


def test_the_older_of_two_that_meet_survives():
    rows, events = follow([[0, 0, 0, 0, 50, 50, 50], [99, 99, 99, 0, 50, 50, 50], [50] * 7])
    older, younger = "e@1970-01-01T00:00:00Z", "a@1970-01-01T00:00:01Z"
    assert (rows[-1]["episode_id"], rows[-1]["size"], rows[-1]["absorbed"]) == (older, 7, [younger])
    assert (events[-1]["episode_id"], events[-1]["reason"], events[-1]["merged_into"]) == (younger, "merged", older)


@pytest.mark.parametrize("later", [{1: [NAN, NAN, NAN, 0]}, {9: [45, 45, 45, 0]}], ids=["its devices", "the fleet"])
def test_silence_ends_an_episode_but_is_no_all_clear(later):
    rows, (_, ended) = follow({0: [50, 50, 50, 0]} | later)
    assert (len(rows), ended["reason"], ended["tick"]) == (1, "silent", EPOCH + timedelta(seconds=1))


def test_the_peak_below_a_limit_is_the_lowest_value_and_the_sides_do_not_mix():
    rows, _ = follow([[-1, -7, 0, 50, 60, 50]], below=0)
    assert [(row["side"], row["threshold"], row["peak"]) for row in rows] == [("below", 0, -7), ("above", 50, 60)]


@pytest.mark.parametrize(
    ("columns", "centre"),
    [
        ({"lat": [0.0, 0, 0], "lon": [178.0, -179, -176]}, (0, -179, None, None)),
        ({"x": [1, None, 3.0], "y": [0, 9, 4.0]}, (None, None, 2, 2)),
        ({"lat": [NAN] * 3, "lon": [NAN] * 3}, (None,) * 4),
        ({}, (None,) * 4),
    ],
)
def test_the_centre(columns, centre):
    [row], _ = follow([[50, 50, 50]], **columns)
    assert tuple(row[f"centre_{axis}"] for axis in ("lat", "lon", "x", "y")) == pytest.approx(centre)
