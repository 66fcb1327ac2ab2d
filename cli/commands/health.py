"""`spacefluid health`: the view device_health in words."""

from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from ...schemas.errors import InputError, unreadable
from ...schemas.times import from_iso, iso, micros, parse_duration
from ..logs import one_line
from ..options import FolderArgument, histories_in

_SPAN = """
SELECT count(*), min(epoch_us(tick)), max(epoch_us(tick)) FROM ticks
WHERE used > 0 AND tick BETWEEN coalesce(tick_of($1), '-infinity') AND coalesce(tick_of($2), 'infinity')
"""
_DEVICES = "SELECT device_id, symptom, epoch_us(since), evidence, last_value FROM device_health_between($1, $2)"
# As in sql/health.sql.
_TICKS_FOR_GAPS = 12


def health(
    folder: FolderArgument,
    since: Annotated[
        str | None,
        typer.Option(metavar="WHEN", help="Judge from this time, or from so long before the end, such as 7d."),
    ] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="Judge up to this time, in UTC by default.")] = None,
) -> None:
    for label, path in histories_in(folder).items():
        for line in _verdict(path, since, until):
            typer.echo(one_line(label + line))


def _verdict(folder: Path, since: str | None, until: str | None) -> list[str]:
    import duckdb

    from ...connectors.store.folder import Folder
    from ...sql import snapshot
    from ...sql.rule import read_rule

    store = Folder(folder)
    if not read_rule(store).has_readings:
        raise InputError(f"{folder} was made with --store changes, which keeps no readings to judge sensors by.")
    last = _time("--until", until) if until else None
    with snapshot(folder) as database:
        try:
            database.execute("SET enable_progress_bar = false")
            [(_, _, newest)] = database.execute(_SPAN, [None, last]).fetchall()
            span = [_start(since, newest or 0) if since else None, last]
            [(ticks, first_tick, last_tick)] = database.execute(_SPAN, span).fetchall()
            devices = database.execute(_DEVICES, span).fetchall()
        except duckdb.Error as error:
            raise unreadable(folder, error) from None
    if not ticks:
        raise InputError(
            f"{folder} has no ticks{' in that span' if since or until else ' yet'}, so none can be judged."
        )
    unit = store.manifest().settings.get("unit")
    suspects = [device for device in devices if device[1]]
    tally = ", ".join(f"{count:,} {name}" for name, count in Counter(device[1] for device in suspects).items())
    lines = [f"Judged {len(devices):,} devices on {ticks:,} ticks, from {iso(first_tick)} to {iso(last_tick)}."]
    lines += [_in_words(f" {unit}" if unit else "", *suspect) for suspect in suspects]
    lines += [f"Suspect: {tally}. The other devices look sound." if suspects else "Every device looks sound."]
    if ticks < _TICKS_FOR_GAPS:
        lines.append(f"It takes {_TICKS_FOR_GAPS} ticks to see a drift or a bias.")
    return lines


def _time(flag: str, given: str, other: str = "") -> str:
    try:
        return iso(from_iso(given))
    except ValueError:
        raise InputError(f"{flag} is {given}, but it must be a time such as 2026-03-01T05:00{other}.") from None


def _start(given: str, newest: int) -> str | None:
    try:
        length = micros(parse_duration(given))
    except ValueError:
        return _time("--since", given, ", or a length such as 7d")
    try:
        return iso(newest - length)
    except OverflowError:
        return None


def _in_words(unit: str, device: str, symptom: str, since: int, evidence: float | None, last: float | None) -> str:
    if evidence is None or last is None:
        return f"{device} is silent: it has had no reading since {iso(since)} or before."
    amount = f"{float(f'{abs(evidence):.3g}'):g}{unit}"
    words = {
        "silent": f"is silent: it has had no reading since {iso(since)}. Its last was {last:g}{unit}",
        "stuck": f"is stuck: it has read {last:g}{unit} since {iso(since)}, while its neighbours moved by {amount}",
        "erratic": f"is erratic: since {iso(since)} it has leapt away from its neighbours again and again, as far as "
        f"{amount} {'above' if evidence > 0 else 'below'} them",
        "drifted": f"has drifted: since {iso(since)} it reads {amount} {'higher' if evidence > 0 else 'lower'} "
        "against its neighbours than it did before",
        "biased": f"is biased: it reads {amount} {'above' if evidence > 0 else 'below'} its neighbours throughout",
    }
    return f"{device} {words[symptom]}."
