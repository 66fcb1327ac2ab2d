"""The promise that the counts add up: rows against `ticks`, and both against progress.json."""

from collections import Counter

import numpy as np
import pyarrow as pa

from ...sampler.time.grid import TickGrid
from ...schemas.tables import LATE_READINGS, REASONS
from ..rule import StoredRule
from .ages import EXACT, Age
from .findings import Breach, Findings
from .history import NO_TIME, Listing, numbers, open_table_file, readable, times
from .span import Indices

_TALLIES = ("devices", "regions", "used", "superseded", "rounds", "messages")
_TOTALS = ("ticks", "assignments", "samples", "assignment_changes", "sample_changes", "used", "rounds", "messages")


class Counts:
    def __init__(self, listing: Listing, rule: StoredRule, findings: Findings) -> None:
        self._listing, self._rule, self._findings = listing, rule, findings
        self._last_counted = listing.last_tick
        # Over the ticks that progress.json has counted.
        self._totals: Counter[str] = Counter()
        self._max_error = 0.0
        # Whether all ticks still have their readings' digits and their regions.
        self.is_exact = True
        self._last_stored = NO_TIME

    def check_span(
        self, ticks: Indices, stored: dict[str, pa.Table], assignments: pa.Table, samples: pa.Table, age: Age
    ) -> None:
        """`stored` has the span's rows by table. In a changes store, the other two are rebuilt from those."""

        def per_tick(table: pa.Table, column: str | None = None) -> Indices:
            weights = None if column is None else np.nan_to_num(numbers(table[column]))
            return np.bincount(np.searchsorted(ticks, times(table["tick"])), weights, len(ticks)).astype(np.int64)

        def report(promise: str, broken: np.ndarray, detail: str) -> None:
            def describe(step: int) -> Breach:
                return Breach(promise, detail.format(**{name: at[step] for name, at in n.items()}), int(ticks[step]))

            self._findings.add_rows(promise, broken, describe)

        n = {name: per_tick(stored["ticks"], name) for name in _TALLIES}
        n |= {
            name: per_tick(rows) for name, rows in (stored | {"assignments": assignments, "samples": samples}).items()
        }
        once, self.is_exact = n["ticks"] == 1, self.is_exact and age == EXACT
        if not age.has_regions:
            n["samples"] = n["regions"]
        report("storage", ticks != TickGrid.of(self._rule).start(ticks), "no tick starts at this time.")
        report("counts", ~once, "it has {ticks} rows in ticks, and should have one.")
        report(
            "membership",
            once & (n["assignments"] != n["devices"]),
            "{devices} devices were live, but assignments has {assignments} rows.",
        )
        report("counts", once & (n["samples"] != n["regions"]), "it had {regions} regions, but {samples} samples.")
        report("counts", once & (n["devices"] < 1), "it was published with no live device.")
        # A live device has one used reading in the tick, or a retained value.
        least_used = n["devices"] if self._rule.retain == 0 else 0
        report(
            "counts",
            once & ((n["used"] < least_used) | (n["used"] > n["devices"]) | (n["superseded"] < 0)),
            "{used} readings used and {superseded} superseded do not fit its {devices} live devices.",
        )
        if "read_at" in assignments.column_names:
            n["fresh"] = per_tick(assignments.filter(times(assignments["read_at"]) >= times(assignments["tick"])))
            dated = per_tick(assignments.filter(assignments["read_at"].is_valid())) > 0
            report(
                "counts",
                once & dated & (n["fresh"] != n["used"]),
                "{used} readings were used, but {fresh} are dated in it.",
            )
        self._last_stored = int(ticks[-1])
        self._totals.update({name: int(column[ticks <= self._last_counted].sum()) for name, column in n.items()})
        if self._rule.has_readings and age == EXACT:
            errors = numbers(samples["max_error"])[times(samples["tick"]) <= self._last_counted]
            self._max_error = float(np.fmax.reduce(errors, initial=self._max_error))

    def check_totals(self) -> None:
        listing, findings, progress = self._listing, self._findings, self._listing.progress
        if not listing.has_progress:
            if listing.at_rest and any(listing.files.values()):
                findings.add("counts", "progress.json is missing.")
            elif any(listing.files.values()):
                findings.notes.append("There is no progress.json, so the totals were not audited.")
            return
        accounted = progress.used + progress.superseded + progress.filtered + progress.open
        if (accounted := accounted + sum(progress.rejected.values())) != progress.received:
            findings.add("counts", f"progress.json has {progress.received} readings received, but places {accounted}.")
        self._check_last_tick()
        whole = progress.dropped_before is None
        for name in _TOTALS:
            self._compare(name, getattr(progress, name), self._totals[name], fewer=not whole)
        all_errors = whole and self._rule.has_readings and self.is_exact
        self._compare("max_error", progress.max_error, self._max_error, fewer=not all_errors)
        self._compare("late_readings", progress.late_readings, self._late(), fewer=not whole, more=not listing.at_rest)
        # Readings can be superseded in a tick that is never published, when its devices leave the fleet.
        self._compare("superseded", progress.superseded, self._totals["superseded"], fewer=True)
        rejects = self._stored_rejects()
        for reason in sorted({*rejects, *progress.rejected}, key=str):
            if reason not in REASONS:
                findings.add("counts", f"{reason} is not a reason for a reject.")
            counted = progress.rejected.get(reason, 0)
            self._compare(f"{reason} rejects", counted, rejects[reason], fewer=not whole, more=not listing.at_rest)

    def _check_last_tick(self) -> None:
        stored, counted = self._last_stored, self._last_counted
        if stored > counted and self._listing.at_rest:
            self._findings.add("counts", "it has rows, but progress.json ends before it.", stored)
        if stored < counted and counted >= self._listing.dropped_before:
            self._findings.add("counts", "it is the last tick in progress.json, but has no rows.", counted)

    def _compare(self, name: str, counted: float, stored: float, *, fewer: bool, more: bool = False) -> None:
        """`fewer` and `more` say which way the tables may differ from progress.json."""
        if (stored < counted and not fewer) or (stored > counted and not more):
            self._findings.add("counts", f"for {name}, progress.json has {counted}, but the tables have {stored}.")

    def _late(self) -> int:
        count = 0
        for file in self._listing.files["late_readings"]:
            with readable(file, self._findings), open_table_file(file, LATE_READINGS.names) as parquet:
                count += sum(map(len, parquet.iter_batches()))
        return count

    def _stored_rejects(self) -> Counter[str]:
        reasons: Counter[str] = Counter()
        for file in self._listing.files["rejects"]:
            with readable(file, self._findings), open_table_file(file, ["reason"]) as parquet:
                for batch in parquet.iter_batches(columns=["reason"]):
                    tallies = batch["reason"].cast(pa.string()).value_counts().to_pylist()
                    reasons.update({tally["values"]: tally["counts"] for tally in tallies})
        return reasons
