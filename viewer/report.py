"""The map as one file, with its ticks inside."""

from collections.abc import Callable
from itertools import groupby
from pathlib import Path

from ..schemas.errors import InputError
from ..schemas.times import iso
from . import payloads
from .document import build_document
from .fleet import load_fleet
from .history import History, Span, open_history

# What a page holds unless told otherwise, so that it can still be mailed.
_READINGS = 1_000_000
_TICKS = 5000
# A fleet's geometry and links take about as many bytes as this many of its ticks.
_FLEET_COST = 12


def write_report(
    folder: Path,
    out: Path,
    *,
    span: Span = (None, None),
    max_ticks: int | None = None,
    unit: str | None = None,
    on_progress: Callable[[float], None] | None = None,
) -> None:
    """Write a page that needs no server and no network. A history too long for it is thinned evenly."""
    with open_history(folder) as history:
        stored, wanted = history.ticks(), history.ticks(span)
        if stored and not wanted:
            raise InputError(f"{folder} has no tick in that range; it runs from {iso(stored[0])} to {iso(stored[-1])}.")
        stride = _stride(history, wanted) if max_ticks is None else -(-len(wanted) // max_ticks)
        ticks = _thin(wanted, stride)
        overview = payloads.about(folder, unit) | {
            "timeline": payloads.columns(history.timeline(ticks)),
            **history.usual_ranges(ticks),
            "stored": len(stored),
            "stride": stride,
        }
        embedded = {"overview": overview} | _contents(history, ticks, on_progress or (lambda _: None))
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_bytes(build_document(payloads.encode(embedded)))


def _contents(history: History, ticks: list[int], on_progress: Callable[[float], None]) -> payloads.Payload:
    fleets, links, frames, fleet = {}, {}, [], None
    starts = history.fleet_starts(ticks)
    for start, its_ticks in groupby(ticks, lambda tick: starts[tick]):
        on_progress(len(frames) / len(ticks))
        fleet = load_fleet(history, start)
        fleets[start], links[start] = payloads.geometry(fleet), payloads.links(fleet)
        frames += payloads.frames(history, fleet, list(its_ticks))
    regions = sorted({region_id for frame in frames for region_id in frame["regions"]["region_id"]})
    return {
        "fleets": fleets,
        "links": links,
        "frames": frames,
        "outlines": payloads.outlines(fleet) if fleet else [],
        "lives": payloads.columns(history.lives(regions)),
        "outliers": payloads.columns(history.outliers()),
    }


def _stride(history: History, ticks: list[int]) -> int:
    """The smallest step between ticks that keeps the page small. A page always has room for a few."""
    if not ticks:
        return 1
    size = max(len(history.devices(tick)) for tick in (ticks[0], ticks[-1]))
    room = max(_READINGS // size, 4)
    stride = -(-len(ticks) // min(room, _TICKS))
    starts = history.fleet_starts(ticks)
    while True:
        kept = _thin(ticks, stride)
        changes = len({starts[tick] for tick in kept}) - 1
        if len(kept) <= 2 or len(kept) + _FLEET_COST * changes <= room:
            return stride
        stride += 1 + stride // 10


def _thin(ticks: list[int], stride: int) -> list[int]:
    """Counted from the end, so that the newest tick is always there."""
    return ticks[:: -max(stride, 1)][::-1]
