"""Goes through a folder's history in spans of bounded size, and runs every check on each."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from ...connectors.store.folder import Folder
from ...schemas.sampling import METRICS
from ..rule import read_rule
from .counts import Counts
from .findings import Findings, shown_time
from .fleet import StoredFleet
from .history import NO_TIME, Listing, TickTable
from .readings import ReadingHistory
from .regions import check_regions
from .span import Indices, Span

# Ticks × (devices + links) in one span, unless a single tick has more.
SPAN_CELLS = 1 << 20


def audit(folder: str | os.PathLike[str], on_progress: Callable[[int, int], None] | None = None) -> Findings:
    """Audit all that is published in full. `on_progress` hears how many ticks are done, and of how many."""
    store, findings = Folder(Path(folder).expanduser()), Findings()
    rule = read_rule(store)
    if rule.metric not in METRICS:
        findings.notes.append(f"The metric {rule.metric} is not run here, so path errors were not recomputed.")
    # Altered rows may hold any number; NaN and infinity fail the comparisons that they reach.
    with store.reading(), np.errstate(all="ignore"):
        listing = Listing(store)
        fleet = StoredFleet(listing.files["devices"], listing.files["links"], findings)
        tables = [TickTable(name, listing.files[name], findings) for name in ("ticks", "assignments", "samples")]
        ticks = _ticks_to_audit(listing, tables, findings)
        counts = Counts(listing, rule, findings)
        readings = ReadingHistory(len(fleet.ids), rule, listing.dropped_before)
        for part in _spans(ticks, fleet):
            tallies, assignments, samples = (table.read(part[0], part[-1]) for table in tables)
            span = Span(part, assignments, samples, fleet, findings)
            check_regions(span, rule)
            readings.check(span)
            counts.check_span(part, tallies, assignments, samples)
            findings.ticks += len(part)
            findings.assignments += len(assignments)
            findings.samples += len(samples)
            findings.max_error = float(np.fmax.reduce(span.path_error, initial=findings.max_error))
            if on_progress:
                on_progress(findings.ticks, len(ticks))
        counts.check_totals()
    return findings


def _ticks_to_audit(listing: Listing, tables: list[TickTable], findings: Findings) -> Indices:
    """Leaves out what a writer is in the middle of adding or dropping, or was when it died."""
    ticks = np.unique(np.concatenate([table.ticks for table in tables]))
    if listing.dropped_before != NO_TIME:
        findings.notes.append(f"Days before {shown_time(listing.dropped_before)} were dropped, but are still counted.")
        ticks = ticks[ticks >= listing.dropped_before]
    if not listing.at_rest:
        whole = ticks <= tables[0].ticks.max(initial=listing.last_tick)
        if not whole.all():
            findings.notes.append(f"Ticks from {shown_time(ticks[~whole][0])} on are not yet published in full.")
        ticks = ticks[whole]
    return ticks


def _spans(ticks: Indices, fleet: StoredFleet) -> Iterator[Indices]:
    """Moves the fleet to each span's first tick. A span ends before the fleet's next change."""
    for steady in np.split(ticks, np.searchsorted(ticks, fleet.changes)):
        if len(steady):
            fleet.move_to(steady[0])
            length = max(1, SPAN_CELLS // (len(fleet.ids) + len(fleet.a) + 1))
            yield from np.split(steady, range(length, len(steady), length))
