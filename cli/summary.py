"""The words with which a run ends."""

import logging
import shlex
from collections.abc import Sequence
from decimal import ROUND_DOWN, Context

from ..connectors.store.folder import Folder, Progress
from ..flows.monitoring.rejects import commonest_first, examples, grace_advice, listed, why_nothing_was_used
from ..schemas.errors import SpacefluidError
from ..schemas.settings import ReplaySettings
from .logs import printable
from .savings import Cost, costs

_REGIONS_QUERY = "SELECT tick, region_id, value, size FROM samples ORDER BY tick DESC, value DESC LIMIT 10"
_REJECTS_QUERY = "SELECT reason, detail, origin FROM rejects LIMIT 10"
_MANY_SUPERSEDED = 0.05

_log = logging.getLogger(__name__)


def summarise_all(settings: ReplaySettings, signals: Sequence[ReplaySettings]) -> None:
    """A signal that has failed does not hide the others' counts."""
    failures = []
    for number, each in enumerate(signals):
        if each.log_format == "plain":
            print("\n" * bool(number) + f"{'Signal':<13}{each.signal}")
        try:
            summarise(Folder(each.out).progress(), each)
        except SpacefluidError as error:
            failures.append(f"For the signal {each.signal}: {error}")
    if failures:
        raise SpacefluidError(" ".join(failures))
    if not signals:
        summarise(Folder(settings.out).progress(), settings)


def summarise(progress: Progress, settings: ReplaySettings) -> None:
    """Print the counts over the folder's life, and fail if all that it ever received was rejected."""
    folder = Folder(settings.out)
    compared = costs(progress, folder)
    if settings.log_format == "json":
        fields = progress.model_dump(exclude={"format_version", "fleet_revision", "savings"})
        _log.info(
            "Summary",
            extra={
                "fields": fields | {"signal": settings.signal, "costs": {cost.name: cost.fields() for cost in compared}}
            },
        )
    else:
        for name, text in _lines(progress, settings, compared):
            print(printable(f"{name:<13}{text}"))
    if progress.rejected and not progress.used and not progress.open:
        raise SpacefluidError(why_nothing_was_used(progress, folder))
    _warn(progress, settings)


def _warn(progress: Progress, settings: ReplaySettings) -> None:
    if progress.filtered and progress.filtered == progress.received:
        _log.warning("--where matched none of the %s readings.", f"{progress.received:,}")
    if settings.aggregate == "latest" and progress.superseded > _MANY_SUPERSEDED * (
        progress.used + progress.superseded
    ):
        _log.warning(
            "%s readings were superseded by another of their device in the same tick. The bound covers each device's "
            "value for the tick, and not those; a shorter --tick covers more.",
            f"{progress.superseded:,}",
        )
    if advice := grace_advice(progress.late_by_grace, progress.received):
        again = f" `spacefluid replay {shlex.quote(str(settings.out))} --out NEW` rebuilds the history with them."
        _log.warning("%s%s", advice, again if settings.store == "full" else "")


def _lines(progress: Progress, settings: ReplaySettings, compared: list[Cost]) -> list[tuple[str, str]]:
    rejected = sum(progress.rejected.values())
    fates = {
        "used": progress.used,
        "superseded": progress.superseded,
        "filtered out": progress.filtered,
        "in open ticks": progress.open,
        "rejected": rejected,
    }
    lines = [
        ("Readings", f"{progress.received:,}" + (f" ({listed(fates)})" if progress.received else "")),
        ("Ticks", f"{progress.ticks:,}" + (f", the last at {progress.last_tick}" if progress.last_tick else "")),
        *((cost.name.capitalize(), str(cost)) for cost in compared),
    ]
    if progress.ticks:
        unit = f" {settings.unit}" if settings.unit else ""
        # Rounded down, so that an error just below the tolerance is never shown as reaching it.
        error = Context(5, ROUND_DOWN).create_decimal(repr(progress.max_error)).normalize()
        bound = f", below the tolerance of {settings.tolerance:g}" if progress.max_error < settings.tolerance else ""
        if settings.relative and not bound:
            share = f"{settings.relative * 100:g}% of its value"
            bound = f", where a device's bound is the greater of the tolerance and {share}"
        lines.append(("Worst error", f"{float(error):g}{unit}{bound if settings.metric in ('band', 'diff') else ''}"))
    if episodes := progress.episodes:
        still_open = f" ({episodes.open:,} still open)" if episodes.open else ""
        lines.append(("Episodes", f"{episodes.begun:,}{still_open}; alarms of single devices: {episodes.alarms:,}"))
    if progress.rounds:
        per_tick = (
            f"{progress.rounds / progress.ticks:.1f} rounds and {progress.messages / progress.ticks:,.0f} messages"
        )
        lines.append(("Per tick", f"{per_tick} ({progress.messages / progress.assignments:.1f} per device)"))
    query = _REJECTS_QUERY if rejected > progress.used else _REGIONS_QUERY
    found = examples(Folder(settings.out), progress.rejected)
    rejects = [
        f"{count:,} {reason}" + (f", such as {found[reason]}" if reason in found else "")
        for reason, count in commonest_first(progress.rejected).items()
    ]
    return [
        *lines,
        ("Rejects", f"\n{'':<13}".join(rejects) or "none"),
        ("Try next", f'spacefluid sql {shlex.quote(str(settings.out))} "{query}"'),
    ]
