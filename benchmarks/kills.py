"""200 kills at seeded random moments. Each trial's tables must equal those of an undisturbed run."""

import sys
import uuid
from itertools import product
from pathlib import Path

from scripts.broker import LocalBroker

from .measuring import Bench

_KILLS_PER_TRIAL = 25


def kills(bench: Bench) -> None:
    # The trial is the one that the tests run, at length.
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from support.kills import trial
    from support.service import Topic, progress

    count = bench.scaled(_KILLS_PER_TRIAL)
    print("\n### SIGKILL\n\n| Engine | Processes | `compact` killed too | Kills | In mid-stream | Ticks | Rows |")
    print("|---|---|---|---|---|---|---|")
    with LocalBroker() as broker:
        for seed, (engine, processes, compact) in enumerate(product(("settled", "rounds"), (1, 2), (False, True))):
            (folder := bench.work / f"kills-{seed}").mkdir()
            topic = Topic(broker.address, f"kills-{uuid.uuid4().hex[:8]}").create()
            flags = ("--engine", engine)
            at_work = trial(topic, folder, kills=count, seed=seed, flags=flags, processes=(processes,), compact=compact)
            ticks = progress(folder / "calm")["ticks"]
            print(
                f"| {engine} | {processes} | {'yes' if compact else 'no'} | {count} | {at_work} | {ticks:,} | equal |",
                flush=True,
            )
