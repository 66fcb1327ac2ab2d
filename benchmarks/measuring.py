"""Times whole processes side by side, and prints Markdown."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median

PROGRAM = Path(sys.executable).with_name("spacefluid")

# Takes an empty scratch folder, and gives the command to run.
Contender = Callable[[Path], Sequence[object]]

# Linux counts a parent's memory into the peak of a child that it starts, so a small process stands in between.
_LAUNCHER = """
import os, subprocess, sys
_, status, usage = os.wait4(subprocess.Popen(sys.argv[2:]).pid, 0)
peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
open(sys.argv[1], "w").write(f"{usage.ru_utime + usage.ru_stime} {peak}")
sys.exit(os.waitstatus_to_exitcode(status))
"""


@dataclass
class Bench:
    work: Path
    repeats: int
    # Shrinks every input, for a quick trial of the benchmarks themselves.
    scale: float

    def scaled(self, count: int) -> int:
        return max(2, round(count * self.scale))


@dataclass(frozen=True)
class Usage:
    seconds: float
    # User and system seconds of the process and of the children that it waited for.
    cpu: float
    # Bytes of the largest of those processes.
    peak: int


@dataclass
class Runs:
    usages: list[Usage]

    @property
    def seconds(self) -> list[float]:
        return [usage.seconds for usage in self.usages]

    @property
    def time(self) -> float:
        return median(self.seconds)

    @property
    def cpu(self) -> float:
        return median(usage.cpu for usage in self.usages)

    @property
    def peak(self) -> float:
        return median(usage.peak for usage in self.usages)


def race(bench: Bench, title: str, contenders: dict[str, Contender], repeats: int | None = None) -> dict[str, Runs]:
    """Contenders take turns, so that a slow minute of the machine falls on all alike."""
    results = {name: Runs([]) for name in contenders}
    for _ in range(repeats or bench.repeats):
        for name, contender in contenders.items():
            scratch = Path(tempfile.mkdtemp(dir=bench.work))
            usage = measure(contender(scratch), scratch)
            shutil.rmtree(scratch)
            results[name].usages.append(usage)
            print(f"{name}: {usage.seconds:.2f} s, {usage.cpu:.2f} CPU s, {usage.peak / 1e6:.0f} MB", file=sys.stderr)
    print(f"\n### {title}\n\n| Process | Seconds: median (range) | CPU seconds | Peak MB |\n|---|---|---|---|")
    for name, runs in results.items():
        spread = f"{min(runs.seconds):.2f} to {max(runs.seconds):.2f}"
        print(f"| {name} | {runs.time:.2f} ({spread}) | {runs.cpu:.2f} | {runs.peak / 1e6:,.0f} |")
    print(flush=True)
    return results


def measure(command: Sequence[object], scratch: Path) -> Usage:
    launcher = [sys.executable, "-S", "-c", _LAUNCHER, scratch / "usage", *command]
    # Bytecode is cached as it is for any installed program.
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    began = time.perf_counter()
    done = subprocess.run(list(map(str, launcher)), cwd=scratch, env=environment, capture_output=True, text=True)
    seconds = time.perf_counter() - began
    if done.returncode:
        raise SystemExit(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    cpu, peak = (scratch / "usage").read_text().split()
    return Usage(seconds, float(cpu), int(peak))


def ratio(name: str, value: float) -> None:
    print(f"- {name}: **{value:.2f}**", flush=True)
