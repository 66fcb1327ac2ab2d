"""The protocol of protocol.py, compiled for all devices at once. It sends the same messages in the same rounds.

A candidacy's (strength, leader, term) is packed into one number, its ticket, and the least is the best: the leader's
rank in the high half, and a count down from FIRST_TERM in the low half. All neighbours get the same broadcast, so it is
stored once, with its sender.
"""

from typing import NamedTuple

from ..compiled import Array, kernel, subkernel
from ..rules.bound import difference, limit
from .strategy import Field

FIRST_TERM = (1 << 32) - 1
# The ticket of a node that is not live, and an empty slot. It loses to every ticket.
NOBODY = (1 << 63) - 1
# A power of two.
FIRST_SLOTS = 32


class Said(NamedTuple):
    """By node: its last broadcast. `samples` is by rank, and holds the leader's value that a candidacy carries."""

    tickets: Array
    errors: Array
    samples: Array


class Round(NamedTuple):
    """The nodes that have mail worth reading, with a mark on each, and a list of what the speakers have to say.

    A node `has_lost` when the term that it follows has died. `mourners` are those who must bury what one speaker left.
    """

    woken: Array
    is_woken: Array
    has_lost: Array
    mourners: Array
    speakers: Array
    tickets: Array
    errors: Array


class Dead(NamedTuple):
    """Each node's own hash table in `slots`, with the ticket of each stronger leader's highest dead term.

    `own` is the ticket with which a node would stand now. `newest` is the last that it buried: neighbours mostly leave
    the same ticket one after another, and this spares them the table.
    """

    slots: Array
    firsts: Array
    masks: Array
    counts: Array
    own: Array
    newest: Array


@subkernel
def _slot(slots: Array, first: int, mask: int, rank: int) -> int:
    place = (rank * 0x9E3779B1 >> 16) & mask
    while slots[first + place] >> 32 != rank and slots[first + place] != NOBODY:
        place = (place + 1) & mask
    return first + place


@subkernel
def _is_alive(dead: Dead, node: int, ticket: int) -> bool:
    if ticket == dead.newest[node]:
        return False
    return ticket < dead.slots[_slot(dead.slots, dead.firsts[node], dead.masks[node], ticket >> 32)]


@subkernel
def _bury(dead: Dead, node: int, ticket: int, used: int) -> int:
    """Returns how many slots all tables now take. If that is more than there are, the tables are spoilt."""
    dead.newest[node] = ticket
    if ticket >> 32 >= dead.own[node] >> 32:
        dead.own[node] = min(dead.own[node], ticket - 1)
        return used
    slots, first, mask = dead.slots, dead.firsts[node], dead.masks[node]
    slot = _slot(slots, first, mask, ticket >> 32)
    dead.counts[node] += slots[slot] == NOBODY
    slots[slot] = min(slots[slot], ticket)
    if 2 * dead.counts[node] <= mask:
        return used
    end = used + 2 * (mask + 1)
    if end <= len(slots):
        for slot in range(used, end):
            slots[slot] = NOBODY
        for slot in range(first, first + mask + 1):
            if slots[slot] != NOBODY:
                slots[_slot(slots, used, 2 * mask + 1, slots[slot] >> 32)] = slots[slot]
        dead.firsts[node], dead.masks[node] = used, 2 * mask + 1
    return end


@kernel
def run_rounds(field: Field, costs: Array, said: Said, now: Round, dead: Dead) -> tuple[int, int]:
    starts, neighbours, values, bound = field.starts, field.neighbours, field.values, field.bound
    band, mourners, used, woken, messages = len(costs) == 0, now.mourners, len(values) * FIRST_SLOTS, 0, 0
    for node in range(len(values)):
        if said.tickets[node] != NOBODY:
            messages += 1
            for link in range(starts[node], starts[node + 1]):
                if said.tickets[neighbours[link]] != NOBODY:
                    now.woken[woken] = node
                    woken += 1
                    break
    rounds, messages = 2 if woken else 1, messages + woken
    while woken:
        speakers = 0
        for node in now.woken[:woken]:
            value, own = values[node], dead.own[node] >> 32 << 32
            best, least = said.tickets[node], said.errors[node]
            if now.has_lost[node]:
                best, least = dead.own[node], 0.0
            now.is_woken[node] = now.has_lost[node] = False
            for link in range(starts[node], starts[node + 1]):
                ticket = said.tickets[neighbours[link]]
                if ticket < min(own, best + (not band)):
                    error = (
                        difference(bound, value, said.samples[ticket >> 32])
                        if band
                        else said.errors[neighbours[link]] + costs[link]
                    )
                    if ticket == best:
                        least = min(least, error)
                    elif error < limit(bound, value) and _is_alive(dead, node, ticket):
                        best, least = ticket, error
            now.speakers[speakers], now.tickets[speakers], now.errors[speakers] = node, best, least
            speakers += (best != said.tickets[node]) | (least != said.errors[node])
        rounds, messages, woken = rounds + (speakers > 0), messages + speakers, 0
        for speaker in range(speakers):
            node = now.speakers[speaker]
            now.tickets[speaker], said.tickets[node] = said.tickets[node], now.tickets[speaker]
            said.errors[node] = now.errors[speaker]
        for speaker in range(speakers):
            node, ticket = now.speakers[speaker], said.tickets[now.speakers[speaker]]
            left = now.tickets[speaker] if now.tickets[speaker] != ticket else NOBODY
            # Each list is written to first and then lengthened or not, since these branches cannot be predicted.
            mourners[0], count = node, int(left != NOBODY and dead.newest[node] != left)
            for link in range(starts[node], starts[node + 1]):
                other = neighbours[link]
                held = said.tickets[other]
                loses = (left >> 32 == held >> 32) & (left <= held) & (held != NOBODY)
                wakes = ((ticket < held + (not band)) & (held != NOBODY)) | loses
                now.has_lost[other] |= loses
                now.woken[woken] = other
                woken += wakes & (not now.is_woken[other])
                now.is_woken[other] |= wakes
                mourners[count] = other
                count += (dead.newest[other] != left) & (left >> 32 <= dead.own[other] >> 32) & (held != NOBODY)
            for other in mourners[:count]:
                used = _bury(dead, other, left, used)
                if used > len(dead.slots):
                    return 0, 0
    return rounds, messages
