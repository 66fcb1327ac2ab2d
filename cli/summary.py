"""The words with which a run ends."""

import logging
import shlex
from collections.abc import Collection
from decimal import ROUND_DOWN, Context

import pyarrow.parquet as pq

from ..connectors.store.folder import Folder, Progress
from ..schemas.errors import SpacefluidError
from ..schemas.settings import ReplaySettings
from .logs import printable

_REGIONS_QUERY = "SELECT tick, region_id, value, size FROM samples ORDER BY tick DESC, value DESC LIMIT 10"
_REJECTS_QUERY = "SELECT reason, detail, origin FROM rejects LIMIT 10"
_FILES_SEARCHED = 20

_log = logging.getLogger(__name__)


def summarise(progress: Progress, settings: ReplaySettings) -> None:
    """Print the counts over the folder's life, and fail if all that it ever received was rejected."""
    if settings.log_format == "json":
        _log.info("Summary", extra={"fields": progress.model_dump(exclude={"format_version", "fleet_revision"})})
    else:
        for name, text in _lines(progress, settings):
            print(printable(f"{name:<13}{text}"))
    if progress.rejected and not progress.used and not progress.open:
        raise SpacefluidError(_why_nothing_was_used(progress, Folder(settings.out)))
    if progress.filtered and progress.filtered == progress.received:
        _log.warning("--where matched none of the %s readings.", f"{progress.received:,}")


def _lines(progress: Progress, settings: ReplaySettings) -> list[tuple[str, str]]:
    rejected = sum(progress.rejected.values())
    fates = {
        "used": progress.used,
        "superseded": progress.superseded,
        "filtered out": progress.filtered,
        "in open ticks": progress.open,
        "rejected": rejected,
    }
    lines = [
        ("Readings", f"{progress.received:,}" + (f" ({_listed(fates)})" if progress.received else "")),
        ("Ticks", f"{progress.ticks:,}" + (f", the last at {progress.last_tick}" if progress.last_tick else "")),
        ("Samples", f"{progress.samples:,}"),
    ]
    if progress.ticks:
        unit = f" {settings.unit}" if settings.unit else ""
        # Rounded down, so that an error just below the tolerance is never shown as reaching it.
        error = Context(5, ROUND_DOWN).create_decimal(repr(progress.max_error)).normalize()
        bound = f", below the tolerance of {settings.tolerance:g}" if progress.max_error < settings.tolerance else ""
        saved = 1 - progress.samples / progress.assignments
        lines += [
            ("Saved", f"{saved:.1%}, against one value per live device and tick"),
            ("Worst error", f"{float(error):g}{unit}{bound if settings.metric in ('band', 'diff') else ''}"),
        ]
    if progress.rounds:
        per_tick = (
            f"{progress.rounds / progress.ticks:.1f} rounds and {progress.messages / progress.ticks:,.0f} messages"
        )
        lines.append(("Per tick", f"{per_tick} ({progress.messages / progress.assignments:.1f} per device)"))
    query = _REJECTS_QUERY if rejected > progress.used else _REGIONS_QUERY
    examples = _examples(Folder(settings.out), progress.rejected)
    rejects = [
        f"{count:,} {reason}" + (f", such as {examples[reason]}" if reason in examples else "")
        for reason, count in _commonest_first(progress.rejected).items()
    ]
    return [
        *lines,
        ("Rejects", f"\n{'':<13}".join(rejects) or "none"),
        ("Try next", f'spacefluid sql {shlex.quote(str(settings.out))} "{query}"'),
    ]


def _commonest_first(counts: dict[str, int]) -> dict[str, int]:
    return dict(sorted(counts.items(), key=lambda item: (-item[1], item[0])))


def _listed(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)


def _why_nothing_was_used(progress: Progress, folder: Folder) -> str:
    rejected = _commonest_first(progress.rejected)
    reason, count = next(iter(rejected.items()))
    cause = f"all {count:,} are {reason}" if len(rejected) == 1 else f"the rejects are {_listed(rejected)}"
    example = _examples(folder, [reason]).get(reason)
    return f"No reading could be used: {cause}." + (f" For example, {example}." if example else "")


def _examples(folder: Folder, reasons: Collection[str]) -> dict[str, str]:
    """The origin and detail of a recent reject for each reason. The detail often names the fix."""
    examples: dict[str, str] = {}
    with folder.reading():
        for file in folder.files("rejects")[: -_FILES_SEARCHED - 1 : -1]:
            rows = pq.ParquetFile(file).read_row_group(0, ["reason", "detail", "origin"])
            for reason in reasons:
                if reason not in examples and (row := rows["reason"].index(reason).as_py()) >= 0:
                    examples[reason] = f"{rows['origin'][row]}: {rows['detail'][row]}".rstrip(".")
    return examples
