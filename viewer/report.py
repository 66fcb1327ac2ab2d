"""The map as one file, with its ticks inside."""

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

from ..connectors.store.folder import Folder
from ..schemas.errors import InputError
from ..schemas.times import iso
from . import findings, payloads
from .basemap import Basemap
from .document import build_document
from .fleet import Fleet, load_fleet
from .history import History, Span, open_history

# What a page holds unless told otherwise, so that it can still be mailed.
_READINGS = 1_000_000
_TICKS = 5000
# A fleet's geometry and links take about as many bytes as this many of its ticks.
_FLEET_COST = 12
# However small a fleet is, its geometry takes a moment to make.
_FLEETS = 150


def write_report(
    folder: Path,
    out: Path,
    *,
    span: Span = (None, None),
    max_ticks: int | None = None,
    unit: str | None = None,
    zone: str | None = None,
    basemap: Basemap | None = None,
    on_progress: Callable[[float], None] | None = None,
) -> None:
    """Write a page that needs no network, except for a basemap. A history too long for it is thinned evenly."""
    signals, parts = Folder(folder).signals(), []
    names = signals or [""]
    for done, name in enumerate(names):
        with open_history(folder / name) as history:
            stored, wanted = history.ticks(), history.ticks(span)
            # Among signals, one may well have begun later than the others.
            if stored and not wanted and not signals:
                extent = f"it runs from {iso(stored[0])} to {iso(stored[-1])}"
                raise InputError(f"{folder} has no tick in that range; {extent}.")
            stride = -(-len(wanted) // max_ticks) if max_ticks else _stride(history, wanted, _READINGS // len(names))
            ticks = _thin(wanted, stride)
            overview = payloads.setting(folder, signals, name, zone) | payloads.about(folder / name, unit, zone)
            overview |= history.usual_ranges(ticks) | {"stored": len(stored), "stride": stride}
            overview["timeline"] = payloads.columns(history.timeline(ticks))
            contents = _contents(
                history, ticks, lambda share, done=done: on_progress and on_progress((done + share) / len(names))
            )
            lists = {kind: payloads.listed(history, kind, span) for kind in findings.LISTS}
        parts.append((name, payloads.encode({"overview": overview, "lists": lists} | contents)))
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_bytes(build_document(dict(parts), basemap))


def _contents(history: History, ticks: list[int], on_progress: Callable[[float], object]) -> payloads.Payload:
    fleets, links, starts = {}, {}, history.fleet_starts(ticks)
    count = len(set(starts.values()))

    @lru_cache(1)
    def fleet_from(start: int) -> Fleet:
        on_progress(len(fleets) / count)
        fleet = load_fleet(history, start)
        fleets[start], links[start] = payloads.geometry(fleet), payloads.links(fleet)
        return fleet

    frames = list(payloads.frames(history, ticks, lambda tick: fleet_from(starts[tick])))
    regions = sorted({region_id for frame in frames for region_id in frame["regions"]["region_id"]})
    return {
        "fleets": fleets,
        "links": links,
        "frames": frames,
        "outlines": payloads.outlines(fleet_from(starts[ticks[-1]])) if ticks else [],
        "paths": findings.paths(history, sorted({episode for frame in frames for episode, _ in frame["episodes"]})),
        "lives": payloads.columns(history.lives(regions)),
    }


def _stride(history: History, ticks: list[int], readings: int) -> int:
    """The smallest step between ticks that keeps the page small. A page always has room for a few."""
    if not ticks:
        return 1
    size = max(1, *(len(history.devices(tick)) for tick in (ticks[0], ticks[-1])))
    room = max(readings // size, 4)
    stride = -(-len(ticks) // min(room, _TICKS))
    starts = history.fleet_starts(ticks)
    while True:
        kept = _thin(ticks, stride)
        changes = len({starts[tick] for tick in kept}) - 1
        if len(kept) <= 2 or (len(kept) + _FLEET_COST * changes <= room and changes < _FLEETS):
            return stride
        stride += 1 + stride // 10


def _thin(ticks: list[int], stride: int) -> list[int]:
    """Counted from the end, so that the newest tick is always there."""
    return ticks[:: -max(stride, 1)][::-1]
