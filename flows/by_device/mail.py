"""The items of the `rounds` engine. A group's ticks run side by side, so each item covers all of them."""

from typing import Any, NamedTuple

# What a device says in one round: pairs of a tick's place in the group and a message of the protocol.
Broadcasts = list[tuple[int, Any]]
# The sender's index, the link's length, and what the sender said.
Letter = tuple[int, float, Broadcasts]
# Neighbours by district, each with the length of the link to it.
Routes = dict[int, list[tuple[int, float]]]

# In place of a round's number: the election has settled, and each device says how it came out.
FINAL = -1
# In place of a round's number: each device says on which process bytewax has put it.
ROLL_CALL = -2


class Start(NamedTuple):
    """All that a device is told: its own index, readings and strength, and which link table to join with."""

    device: int
    values: list[float]
    strength: float | None
    revision: int


class Begin(NamedTuple):
    district: int
    districts: list[int]
    devices: list[tuple[str, Start]]


class Links(NamedTuple):
    """A device's rows of the link table."""

    device_id: str
    revision: int
    routes: Routes


class Wake(NamedTuple):
    device_id: str
    round: int
    letters: list[Letter]
    start: Start | None = None


class Reply(NamedTuple):
    """A woken device always replies, even with nothing to say, so that replies can be counted."""

    device: int
    revision: int
    round: int
    broadcasts: Broadcasts


class Outcome(NamedTuple):
    """For each tick: the device's leader and path error, its last round of speaking, and how often it spoke."""

    device: int
    ticks: list[tuple[int, float, int, int]]


class Home(NamedTuple):
    device_id: str
    process: int


Joined = tuple[Reply, Routes] | Outcome | Home


class Mail(NamedTuple):
    """A batch of replies, counted whole, and those of its letters that are for one district, with their recipients."""

    district: int
    round: int
    replies: int
    letters: list[tuple[int, list[tuple[int, float]], Broadcasts]]


class Woken(NamedTuple):
    """Some district has woken this many devices."""

    district: int
    round: int
    devices: int


class Answers(NamedTuple):
    """For the barrier."""

    district: int
    answers: list[Outcome | Home]
