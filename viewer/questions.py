"""What the page may ask its server. The only arguments are times, ids and a signal."""

import re

from . import findings, payloads
from .live import LiveFolder, LiveSignals, NotStored

_HEAD = 50


class BadArgument(Exception):
    """The message names the argument, and says what it must be."""


def answer(signals: LiveSignals, name: str, query: dict[str, str]) -> object:
    """The JSON for `/api/NAME`."""

    def time(argument: str) -> int:
        if not re.fullmatch(r"-?[0-9]{1,18}", query.get(argument, "")):
            raise BadArgument(f"{argument} must be a time in microseconds since 1970.")
        return int(query[argument])

    live, setting = signals.of(query.get("signal"))
    subject = query.get("id", "")
    match name:
        case "overview":
            return setting | live.overview(time("after") if "after" in query else None)
        case "frame":
            return live.frame(time("tick"))
        case "fleet":
            return payloads.geometry(live.fleet(time("start")))
        case "links":
            return payloads.links(live.fleet(time("start")))
        case "outlines":
            return payloads.outlines(live.fleet(time("start")))
        case "device":
            return live.device(subject, (time("from"), time("to")))
        case "region":
            return live.region(subject, (time("from"), time("to")))
        case "series":
            devices = [subject, *live.fleet(time("start")).neighbours_of(subject)]
            with live.history() as history:
                return payloads.columns(findings.series(history, devices, (time("from"), time("to"))))
        case "trail":
            with live.history() as history:
                return payloads.trail(findings.places(history, subject, time("from"), time("to")))
        case "path":
            with live.history() as history:
                return findings.paths(history, [subject]).get(subject, [])
        case "list" if subject in findings.LISTS:
            # A list can be long, and the page asks for it again and again.
            listed = live.listed(subject)
            return None if listed["stamp"] == query.get("known") else listed
        case "episodes" | "suspects" | "outliers":
            return _head_of(live, name)
    raise NotStored


def _head_of(live: LiveFolder, name: str) -> payloads.Payload:
    """A list's first rows, for programs that read these three routes. Episodes that go on lead, then the largest."""
    rows = live.listed(name)["rows"]
    order = list(range(count := len(next(iter(rows.values())))))
    if name == "episodes":
        ended, size, ticks, ids = (rows[column] for column in ("ended", "max_size", "ticks", "episode_id"))
        order.sort(key=lambda row: (ended[row] is not None, -size[row], -ticks[row], ids[row]))
    head = {
        column: [cells[row] for row in order[:_HEAD]] for column, cells in ({"total": [count] * count} | rows).items()
    }
    if name == "episodes":
        with live.history() as history:
            paths = findings.paths(history, head["episode_id"])
        head["path"] = [paths.get(episode_id, []) for episode_id in head["episode_id"]]
    return head
