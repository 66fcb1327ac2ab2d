"""Shows that long work is moving: a bar on a terminal, and elsewhere a log line now and then."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SECONDS_BETWEEN_LINES = 10

# Takes what is being done, how much of it is done, and the total if that is known.
Report = Callable[[str, float, float | None], None]


@contextmanager
def show_progress() -> Iterator[Report]:
    if not sys.stderr.isatty():
        yield _progress_lines()
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4) as bar:
        task = bar.add_task("Starting", total=None)
        yield lambda doing, done, total: bar.update(task, description=doing, completed=done, total=total)


def _progress_lines() -> Report:
    last_line = time.monotonic()

    def report(doing: str, done: float, total: float | None) -> None:
        nonlocal last_line
        if time.monotonic() - last_line >= _SECONDS_BETWEEN_LINES:
            last_line = time.monotonic()
            logging.getLogger(__name__).info("%s: %s", doing, f"{done / total:.0%}" if total else f"{done:,.0f}")

    return report
