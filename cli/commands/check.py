"""`spacefluid check`: an audit of stored history."""

from pathlib import Path

import typer

from ...schemas.errors import SpacefluidError
from ...schemas.words import counted
from ..logs import one_line
from ..options import FolderArgument, histories_in
from ..progress import show_progress


def check(folder: FolderArgument) -> None:
    failures = [_check(path, label) for label, path in histories_in(folder).items()]
    if any(failures):
        raise SpacefluidError(" ".join(filter(None, failures)))


def _check(folder: Path, label: str) -> str | None:
    """Prints the findings, and gives the error if there is one."""
    from ...sql.audit import PROMISES, audit

    with show_progress() as report:
        findings = audit(folder, lambda done, total: report(f"{label}Auditing ticks", done, total))
    lines = []
    for promise, words in PROMISES.items():
        if count := findings.counts[promise]:
            examples = [breach for breach in findings.examples if breach.promise == promise]
            lines += [f"Broken: {words}.", *(f"  {breach}" for breach in examples)]
            lines += [f"  and {count - len(examples):,} more."] if count > len(examples) else []
    rows = f"{counted(findings.assignments, 'assignment')}, {counted(findings.samples, 'sample')}"
    extent = f"{counted(findings.ticks, 'tick')} ({rows})"
    if not findings.counts:
        held = f"The promise holds in {extent}. The worst path error is {findings.max_error!r}."
        if not findings.has_readings:
            held = f"The regions are sound in {extent}. The run recorded a worst path error of {findings.max_error!r}."
        lines.append(held if findings.ticks else "There is no published tick to audit, and the counts add up.")
    for line in (*lines, *findings.notes):
        typer.echo(one_line(label + line))
    if findings.counts:
        return f"{folder} breaks the promise: {counted(findings.counts.total(), 'finding')} in {extent}."
    return None
