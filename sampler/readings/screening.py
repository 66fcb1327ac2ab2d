"""Turns away readings that were decoded well but have no place in a tick."""

import logging
from collections import Counter

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...schemas.conventions import quoted
from ...schemas.sampling import TickSettings
from ...schemas.tables import Reason
from ...schemas.times import format_duration, micros
from .batches import Decoded
from .buffers import pc
from .notes import say_once


class Screening:
    """One batch's passage through the checks. A reading is rejected for the first check that it fails."""

    def __init__(self, decoded: Decoded) -> None:
        self.decoded = decoded
        self._rejects = [decoded.rejects]
        self.passed = np.ones(len(decoded.time), bool)
        # The first id that is not in the device table.
        self.stranger: str | None = None

    def refuse(self, failing: NDArray[np.bool_], reason: Reason, detail: str) -> None:
        if len(rows := np.flatnonzero(failing & self.passed)):
            self._rejects.append(self.decoded.refuse(rows, reason, detail))
            self.passed[rows] = False

    def admitted(self, slots: NDArray[np.int32]) -> tuple[NDArray[np.int32], NDArray[np.int64], NDArray[np.float64]]:
        rows = slice(None) if self.passed.all() else self.passed
        return slots[rows], self.decoded.time[rows], self.decoded.value[rows]

    def rejects(self) -> pa.Table:
        return pa.concat_tables(self._rejects)


def screen(decoded: Decoded, slots: NDArray[np.int32], settings: TickSettings, now: int | None) -> Screening:
    """The checks that every source shares. A slot is -1 for an unknown device. With no `now`, no time is future."""
    screening = Screening(decoded)
    screening.refuse(slots < 0, "unknown_device", "the device is not in the device table")
    if not screening.passed.all():
        screening.stranger = decoded.device_id[int(screening.passed.argmin())].as_py()
        # Files are judged as a whole, at their end. A stream has none.
        if decoded.origins.timestamps is not None and not screening.passed.any():
            problem = f"{decoded.origins.place(0)}: {quoted(screening.stranger or '')} is not in the device table."
            advice = "If no id is, `spacefluid inspect` with --devices shows which field matches."
            say_once(f"{problem} {advice}", about=advice, level=logging.WARNING)
    if now is not None:
        detail = f"the time is more than {format_duration(settings.max_ahead)} (--max-ahead) past the wall clock"
        screening.refuse(decoded.time > now + micros(settings.max_ahead), "future", detail)
    return screening


class RejectTally:
    """Readings that were left out: how many for each reason, and the first of each."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.examples: dict[str, str] = {}
        self.filtered = 0

    def add(self, screening: Screening) -> None:
        rejects = screening.rejects()
        self.filtered += screening.decoded.filtered
        for entry in pc.value_counts(rejects["reason"]).to_pylist():
            reason = entry["values"]
            self.counts[reason] += entry["counts"]
            row = rejects["reason"].index(reason).as_py()
            detail = rejects["detail"][row].as_py()
            if reason == "unknown_device" and screening.stranger:
                detail = f"{screening.stranger} is not in the device table"
            self.examples.setdefault(reason, f"{rejects['origin'][row]}: {detail}")

    def lines(self) -> list[str]:
        lines = [f"{count:,} rejected as {why}; first {self.examples[why]}" for why, count in self.counts.most_common()]
        return lines + ([f"{self.filtered:,} filtered out"] if self.filtered else [])
