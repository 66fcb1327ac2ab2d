"""The `rounds` engine beside `settled` without hold, which writes the same regions."""

from functools import partial
from pathlib import Path

from .fleets import Fleet, fleet
from .measuring import Bench, measure, race, ratio

_SETTLED, _ROUNDS = "--no-hold", "--engine rounds"


def rounds(bench: Bench) -> None:
    # The kernels are compiled once per installation, so that is not counted.
    for number, flags in enumerate((_SETTLED, _ROUNDS)):
        measure(_replay(fleet(bench, 500, 5), flags, bench.work / f"rounds-warm-{number}"), bench.work)
    _compare(bench, fleet(bench, 2_000, bench.scaled(48)), _ROUNDS, f"{_ROUNDS} --key-by-device")
    # Here start-up no longer hides the election.
    _compare(bench, fleet(bench, 10_000, bench.scaled(400)), _ROUNDS)


def _compare(bench: Bench, given: Fleet, *ways: str) -> None:
    title = f"The engines on {given.devices:,} devices × {given.ticks} ticks"
    runs = race(bench, title, {f"`{way}`": partial(_replay, given, way) for way in (_SETTLED, *ways)})
    settled = runs.pop(f"`{_SETTLED}`")
    for name, run in runs.items():
        ratio(f"Wall time of {name}, against `{_SETTLED}`", run.time / settled.time)
        ratio(f"CPU time of {name}, against `{_SETTLED}`", run.cpu / settled.cpu)


def _replay(given: Fleet, flags: str, scratch: Path) -> list[object]:
    return given.replay(scratch, *flags.split())
