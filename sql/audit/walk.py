"""Goes through a folder's history in spans of bounded size, and runs every check on each."""

import os
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from ...connectors.store.folder import Folder
from ...schemas.group import expanded
from ...schemas.sampling import METRICS
from ..rule import StoredRule, read_rule
from .ages import EXACT, Age, Packs
from .changes import Rebuilder
from .counts import Counts
from .findings import Findings, shown_time
from .fleet import FleetState, StoredFleet
from .history import NO_TIME, Listing, TickTable, numbers, times
from .neighbours import check_neighbours
from .readings import ReadingHistory
from .regions import check_regions
from .span import Indices, Span, check_values

# Ticks × (devices + links) in one span, unless a single tick has more.
SPAN_CELLS = 1 << 20
_TICKS_AT_ONCE = 1 << 18


def audit(folder: str | os.PathLike[str], on_progress: Callable[[int, int], None] | None = None) -> Findings:
    """Audit all that is published in full. `on_progress` hears how many ticks are done, and of how many."""
    store = Folder(expanded(folder))
    rule = read_rule(store)
    findings = Findings(has_readings=rule.has_readings)
    if rule.metric not in METRICS:
        findings.notes.append(f"The metric {rule.metric} is not run here, so path errors were not recomputed.")
    # Altered rows may hold any number; NaN and infinity fail the comparisons that they reach.
    with store.reading(), np.errstate(all="ignore"):
        listing = Listing(store)
        fleet = StoredFleet(listing.files["devices"], listing.files["links"], findings)
        names = ("assignments", "samples") if rule.has_readings else ("assignment_changes", "sample_changes")
        tables = {name: TickTable(name, listing, findings) for name in ("ticks", *names)}
        packs, age = Packs(listing, findings), EXACT
        ticks = _ticks_to_audit(listing, list(tables.values()), packs.ticks(), findings)
        counts, rebuilder = Counts(listing, rule, findings), Rebuilder(findings)
        readings, widest = ReadingHistory(len(fleet.ids), rule, listing.dropped_before), 0.0
        tolerances = _tolerances(ticks, tables["ticks"], rule, findings)
        for part, fleets, tolerance in _spans(ticks, tolerances, fleet, packs.age_at):
            stored = {"ticks": tables["ticks"].read(part[0], part[-1])}
            stored |= {name: packs.read(tables[name], name, part[0], part[-1]) for name in names}
            tallies, assignments, samples = stored.values()
            if age != (age := packs.age_at(part[0])) and findings.ticks:
                # Values of another age cannot be compared with these, any more than dropped ones.
                readings = ReadingHistory(len(fleet.ids), rule, part[0])
            if not rule.has_readings:
                assignments, samples = rebuilder.rebuild(part, tallies, assignments, samples)
            if age.has_regions:
                span = Span(part, fleets, fleet.ids, assignments, samples, findings)
                check_regions(span, rule.model_copy(update={"tolerance": tolerance}), age.rounding)
                if rule.positions == "latest":
                    check_neighbours(span, rule)
                readings.check(span, age.rounding)
                if age == EXACT:
                    findings.max_error = float(np.fmax.reduce(span.path_error, initial=findings.max_error))
            else:
                check_values(part, fleets, fleet.ids, assignments, findings)
            counts.check_span(part, stored, assignments, samples, age)
            findings.ticks += len(part)
            findings.assignments += len(assignments)
            findings.samples += len(samples)
            widest = max(widest, tolerance)
            if on_progress:
                on_progress(findings.ticks, len(ticks))
        fleet.at(np.iinfo(np.int64).max)  # Reads the rest, in case that is damaged.
        counts.check_totals()
        packs.conclude()
    if not counts.is_exact:
        findings.max_error = listing.progress.max_error
        findings.notes.append("The worst path error is the one that the run recorded.")
    if not rule.has_readings:
        _check_recorded_error(listing, np.inf if rule.relative else widest, findings)
    return findings


def _check_recorded_error(listing: Listing, tolerance: float, findings: Findings) -> None:
    """All that a changes store can show of the bound. Dropped days may have had a wider tolerance."""
    findings.max_error = worst = listing.progress.max_error
    findings.notes.append(
        "The folder keeps only changes and no readings, so the bound and the samples' values could not be audited."
    )
    if findings.ticks and listing.dropped_before == NO_TIME and not worst < tolerance:
        findings.add("bound", f"progress.json records an error of {worst}, and the tolerance is {tolerance}.")


def _tolerances(ticks: Indices, tallies: TickTable, rule: StoredRule, findings: Findings) -> NDArray[np.float64]:
    """Of each tick. Format 1 did not store it, and could not change it."""
    tolerances = np.full(len(ticks), rule.tolerance)
    for start in range(0, len(ticks), _TICKS_AT_ONCE):
        rows = tallies.read(*ticks[start : start + _TICKS_AT_ONCE][[0, -1]])
        stored, at = numbers(rows["tolerance"].fill_null(rule.tolerance)), times(rows["tick"])
        valid = np.isfinite(stored) & (stored > 0)
        for row in np.flatnonzero(~valid):
            findings.add("storage", f"its tolerance is {stored[row]}.", at[row])
        tolerances[np.searchsorted(ticks, at[valid])] = stored[valid]
    return tolerances


def _ticks_to_audit(listing: Listing, tables: list[TickTable], packed: Indices, findings: Findings) -> Indices:
    """Leaves out what a writer is in the middle of adding or dropping, or was when it died."""
    ticks = np.unique(np.concatenate([packed, *(table.ticks for table in tables)]))
    if listing.dropped_before != NO_TIME:
        findings.notes.append(f"Days before {shown_time(listing.dropped_before)} were dropped, but are still counted.")
        ticks = ticks[ticks >= listing.dropped_before]
    if not listing.at_rest:
        whole = ticks <= tables[0].ticks.max(initial=listing.last_tick)
        if not whole.all():
            findings.notes.append(f"Ticks from {shown_time(ticks[~whole][0])} on are not yet published in full.")
        ticks = ticks[whole]
    return ticks


def _spans(
    ticks: Indices, tolerances: NDArray[np.float64], fleet: StoredFleet, age_at: Callable[[int], Age]
) -> Iterator[tuple[Indices, list[FleetState], float]]:
    """A span ends before the tolerance or the age changes, and before a device leaves the fleet."""
    start, cells, states = 0, 0, []
    for step, tick in enumerate(ticks.tolist()):
        state = fleet.at(tick)
        size = len(fleet.ids) + len(state.a) + 1
        left = bool(states) and state is not states[-1] and (states[-1].present > state.present).any()
        differs = tolerances[step] != tolerances[start] or age_at(tick) != age_at(ticks[start])
        if states and (left or differs or cells + size > SPAN_CELLS):
            yield ticks[start:step], states, float(tolerances[start])
            start, cells, states = step, 0, []
        states.append(state)
        cells += size
    if states:
        yield ticks[start:], states, float(tolerances[start])
