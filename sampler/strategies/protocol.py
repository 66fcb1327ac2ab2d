"""One device's part in the rounds engine. It knows only its own reading and its mail.

In round 0 a device sends its value. In round 1 it works out its strength and its links' costs, and stands for leader.
From then on it follows the best admissible candidacy, and speaks only when that changes.

A candidacy that its leader has given up could circle among the followers for ever, so candidacies carry a term. When
a device or its neighbour leaves a (leader, term), the device counts that term as dead and never takes it again. The
death spreads through all who hold the term, and a leader that still stands answers with its next term. Within a term
path errors only fall, so the mail ends; and when it has, each candidacy traces along links to a leader that follows
itself, which is the fixed point that afresh.py computes.
"""

from functools import cached_property
from math import inf
from typing import Any

import numpy as np

from ...schemas.sampling import STRENGTHS, ElectionSettings
from ..rules.bound import Bound, difference, limit
from ..rules.custom import CustomStrength
from ..rules.device_strength import strength_of
from ..rules.metrics import LinkCosts

# (-strength, leader, -term, path error, leader's value): the least is the best.
Candidacy = tuple[float, int, int, float, float]
Message = float | Candidacy
# (sender, the link's length or NaN, message)
Mail = tuple[int, float, Any]


class Rule:
    """The settings that all devices share. Its methods take round 0's mail, sorted by sender."""

    def __init__(self, settings: ElectionSettings) -> None:
        self.bound, self._strength = Bound.of(settings), settings.strength
        self._costs = None if settings.metric == "band" else LinkCosts(settings)

    @cached_property
    def _custom_strength(self) -> CustomStrength:
        return CustomStrength(self._strength)

    def strength(self, value: float, heard: list[Mail]) -> float:
        others = [other for _, _, other in heard]
        if self._strength not in STRENGTHS:
            return self._custom_strength(np.array([value]), np.array([others])).item()
        return strength_of(STRENGTHS.index(self._strength), self.bound, value, others, range(len(others)))

    def costs(self, value: float, heard: list[Mail]) -> dict[int, float] | None:
        """The cost of following through each neighbour. Under `band` links have none."""
        if self._costs is None:
            return None
        senders, lengths, others = zip(*heard, strict=True)
        costs = self._costs(np.full(len(heard), value), np.array(others), np.array(lengths))
        return dict(zip(senders, costs.tolist(), strict=True))


class Device:
    """One live device in one tick. Step it in rounds 0 and 1, and later whenever it has mail."""

    __slots__ = ("_best", "_costs", "_dead", "_heard", "_index", "_offers", "_rule", "_strength", "_value")

    def __init__(self, rule: Rule, index: int, value: float, given_strength: float | None) -> None:
        self._rule, self._index, self._value, self._strength = rule, index, float(value), given_strength
        self._best: Candidacy = (inf, index, 0, 0.0, self._value)
        self._costs: dict[int, float] | None = None
        # By neighbour: its last candidacy, and that candidacy with our path error, if it is admissible.
        self._heard: dict[int, Candidacy] = {}
        self._offers: dict[int, Candidacy] = {}
        # By leader: its highest dead term, negated like the terms in candidacies. 1 means that none is dead.
        self._dead: dict[int, int] = {}

    @property
    def leader(self) -> int:
        return self._best[1]

    @property
    def path_error(self) -> float:
        return self._best[3]

    def step(self, round: int, inbox: list[Mail]) -> Message | None:
        """Read a round's mail, in any order. The result, if there is one, goes to all neighbours."""
        if round < 2:
            return self._stand(inbox) if round else self._value
        heard, offers, dead, costs = self._heard, self._offers, self._dead, self._costs
        index, value, bound = self._index, self._value, self._rule.bound
        tolerance = limit(bound, value)
        best = before = self._best
        for sender, _, candidacy in inbox:
            weakness, leader, term, error, sample = candidacy
            if sender in heard:
                _, old_leader, old_term, _, _ = heard[sender]
                if old_leader != leader or old_term != term:
                    if old_term < dead.get(old_leader, 1):
                        dead[old_leader] = old_term
                    offers.pop(sender, None)
            heard[sender] = candidacy
            error = float(difference(bound, value, sample)) if costs is None else error + costs[sender]
            if error < tolerance and leader != index:
                offers[sender] = offer = (weakness, leader, term, error, sample)
                if offer < best and term < dead.get(leader, 1):
                    best = offer
        # Older offers had lost to `before`, so they matter only if the winner's term has died meanwhile.
        if best[2] >= dead.get(best[1], 1):
            best = (-self._strength, index, dead.get(index, 1) - 1, 0.0, value)  # pyright: ignore[reportOptionalOperand]
            for offer in offers.values():
                if offer < best and offer[2] < dead.get(offer[1], 1):
                    best = offer
        if best is before or best == before:
            return None
        if (best[1] != before[1] or best[2] != before[2]) and before[2] < dead.get(before[1], 1):
            dead[before[1]] = before[2]
        self._best = best
        return best

    def _stand(self, inbox: list[Mail]) -> Candidacy | None:
        if not inbox:
            return None
        heard = sorted(inbox)
        if self._strength is None:
            self._strength = self._rule.strength(self._value, heard)
        self._costs = self._rule.costs(self._value, heard)
        self._best = (-self._strength, self._index, 0, 0.0, self._value)
        return self._best
