"""Draws settings so that each allowed pair of features occurs in some case."""

import random
from itertools import combinations, product
from types import SimpleNamespace

FEATURES = {
    "source": ("replay", "stream"),
    "store": ("full", "changes"),
    "age": ("young", "packed", "rounded", "bare"),
    "strategy": ("hold", "afresh", "fewest", "offsets"),
    "engine": ("settled", "rounds", "keyed"),
    "tiles": (1, 3),
    # Until the stop. The run that resumes has the other number.
    "processes": (1, 2),
    "signals": (1, 2),
    "positions": ("fixed", "first", "latest"),
    "forget": (False, True),
    "aggregate": ("latest", "mean", "max", "min", "time-mean"),
    # Ticks and days of a zone whose clocks change.
    "zone": (False, True),
    # As --all-readings.
    "every": (False, True),
    "period": (None, 360),
    "relative": (None, 0.25),
    "episodes": (False, True),
    "edit": (None, "some", "all"),
    "destination": ("folder", "topics", "iceberg", "postgres"),
}


class Case(SimpleNamespace):
    def __str__(self):
        chosen = {name: getattr(self, name) for name in FEATURES}
        return "-".join(
            name if given is True else given if isinstance(given, str) else f"{name}{given}"
            for name, given in chosen.items()
            if given and (given != FEATURES[name][0] or name == "source")
        )


def is_allowed(case):
    """By the manual."""
    return not (
        (case.store == "changes" and case.age != "young")
        or (case.engine != "settled" and case.strategy != "afresh")
        or (case.engine == "keyed" and case.tiles > 1)
        or (case.period and (case.relative or case.episodes or case.aggregate in ("max", "min")))
        or (case.forget and case.positions == "fixed")
        or (case.every and case.store == "changes")
        or (case.source == "replay" and (case.edit or case.destination == "topics"))
    )


def only(seed, **features):
    """For a fault that takes more than two features."""
    return Case(**{name: choices[0] for name, choices in FEATURES.items()} | features, seed=seed)


def pairs_in(case):
    return set(combinations([(name, getattr(case, name)) for name in FEATURES], 2))


def allowed_pairs():
    """Each rule above ties only a few features, so a pair is allowed if one more feature can be changed to suit it."""
    plain = vars(only(0, source="stream", strategy="afresh", positions="first"))
    choices = [(name, given) for name in FEATURES for given in FEATURES[name]]
    pairs = [pair for pair in combinations(choices, 2) if pair[0][0] != pair[1][0]]
    return {pair for pair, other in product(pairs, choices) if is_allowed(Case(**plain | dict([other, *pair])))}


def draw(seed):
    """Greedily: each case is the best of a few climbs towards the most pairs that are still missing."""
    chance, missing, cases = random.Random(seed), allowed_pairs(), []

    def climb():
        wanted = dict(chance.choice(sorted(missing, key=repr)))
        while not is_allowed(case := Case(**{name: chance.choice(FEATURES[name]) for name in FEATURES} | wanted)):
            pass
        for name in chance.sample(list(FEATURES), len(FEATURES)):
            others = [Case(**vars(case) | {name: given}) for given in FEATURES[name]]
            case = max(filter(is_allowed, others), key=gain)
        return case

    def gain(case):
        return len(pairs_in(case) & missing)

    while missing:
        cases.append(best := max((climb() for _ in range(12)), key=gain))
        missing -= pairs_in(best)
    return [Case(**vars(case), seed=seed * 1000 + number) for number, case in enumerate(cases)]
