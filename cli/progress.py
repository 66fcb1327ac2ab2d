"""Shows that long work is moving: a bar on a terminal, and elsewhere a log line now and then."""

import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from ..schemas.words import Report

_SECONDS_BETWEEN_LINES = 10


@contextmanager
def show_progress(log_format: str = "plain") -> Iterator[Report]:
    if log_format != "plain" or not sys.stderr.isatty():
        yield _progress_lines()
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    # The bar has its own copy of standard error, because a running flow diverts the original.
    with os.fdopen(os.dup(sys.stderr.fileno()), "w") as terminal:
        console = Console(file=terminal)
        bar = Progress(*columns, console=console, transient=True, refresh_per_second=4, redirect_stdout=False)
        task = bar.add_task("", total=None)

        def report(doing: str, done: float, total: float | None) -> None:
            bar.update(task, description=doing, completed=done, total=total)
            bar.start()

        try:
            yield report
        finally:
            if bar.live.is_started:
                bar.stop()


def _progress_lines() -> Report:
    last_line = time.monotonic()

    def report(doing: str, done: float, total: float | None) -> None:
        nonlocal last_line
        if time.monotonic() - last_line >= _SECONDS_BETWEEN_LINES:
            last_line = time.monotonic()
            logging.getLogger(__name__).info(
                "%s: %s", doing, f"{done / total:.0%}" if total else f"{done:,.0f}" if done else "working"
            )

    return report
