import logging
import math
import shlex
import sys
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from ...lab.drawing import NO_CHARTS, can_draw
from ...lab.settings import TuneSettings
from ...schemas.errors import InputError
from ...schemas.times import format_duration, iso
from ...schemas.words import counted
from ..logs import printable
from ..progress import show_progress

if TYPE_CHECKING:
    from ...lab.history import History

_OWN_FLAGS = ("--aim", "--budget", "--tolerances", "--ticks", "--plot", "--csv")
_PICTURES = (".png", ".svg", ".pdf")
_MOST_TOLERANCES = 100


def tune(
    readings: Annotated[list[str], typer.Argument(metavar="READINGS...", help="Files of readings, or globs.")],
    settings: TuneSettings,
    budget: Annotated[
        str | None, typer.Option(metavar="SHARE", help="Find the tolerance that keeps this share, such as 10%.")
    ] = None,
    aim: Annotated[
        Literal["samples", "updates", "bytes"] | None,
        typer.Option(metavar="samples|updates|bytes", help="Recommend the mode that needs the fewest of these."),
    ] = None,
    tolerances: Annotated[
        str | None,
        typer.Option(metavar="A,B,...", help="The tolerances to try. Default: up to ten that suit the data."),
    ] = None,
    ticks: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Use the first N ticks. Default: 5 million / the number of devices."),
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Also draw a .png, .svg or .pdf file.")] = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write the unrounded figures.")] = None,
) -> None:
    share = None if budget is None else _share(budget)
    asked = None if tolerances is None else _tolerances(tolerances)
    if plot and plot.suffix.lower() not in _PICTURES:
        raise InputError(f"--plot is {plot}, but it must end in {', '.join(_PICTURES)}.")
    if plot and not can_draw():
        raise InputError(NO_CHARTS)
    if aim and not settings.bounds_readings:
        raise InputError(
            f"--aim compares modes under one bound on the readings, but --metric {settings.metric} sets no such bound."
        )

    from ...connectors.io.files import expand
    from ...lab.history import load_history
    from ...lab.rows import write_rows
    from ...lab.tuning import modes, sweep_report
    from ...lab.tuning.sweep import Sweep

    paths = expand(readings)
    for flag, target in ("--plot", plot), ("--csv", csv):
        if target:
            _prepare_target(flag, target, [*paths, settings.devices, settings.links])
    with show_progress() as report:
        history = load_history(paths, settings, ticks, lambda done: report("Reading", done, 1))
        for line in history.refusals.lines():
            logging.getLogger(__name__).warning("%s", line)
        sweep, points = Sweep(history, settings), {}
        report("Finding tolerances to try", 0, None)
        asked = asked or sweep.telling_tolerances()
        for tolerance in asked:
            report("Trying tolerances", len(points), len(asked))
            points[tolerance] = sweep.measure(tolerance)
        if share is None:
            chosen = max(points.values(), key=lambda point: point.score)
        else:
            found = sweep.tolerance_for(share, lambda tried: report("Fitting the budget, at tolerance", tried, None))
            chosen = points[found] = points.get(found) or sweep.measure(found)
        report("Comparing modes", 0, None)
        costs = sweep.costs(chosen)
    curve = [points[tolerance] for tolerance in sorted(points)]
    if csv:
        write_rows(csv, sweep_report.sweep_rows(curve, history.readings))
    if plot:
        sweep_report.draw_sweep(curve, history.readings, chosen, plot)

    parts = [_overview(history, settings), sweep_report.sweep_table(curve, history.readings, chosen)]
    parts.append(sweep_report.legend(curve))
    if len(curve) > 1:
        parts.append(sweep_report.terminal_plot(curve, history.readings))
    tolerance = sweep_report.written(chosen.tolerance)
    parts.append(modes.costs_table(costs, tolerance))
    advice, words = [sweep_report.verdict(chosen, history.readings, share)], _without(sys.argv[2:], _OWN_FLAGS)
    added = ["--store", "changes"] * (aim == "bytes")
    if aim:
        advice.append(modes.recommendation(costs, aim))
        words, flags, notes = _switched(words, settings, modes.modes_beside(settings)[modes.best_mode(costs, aim)])
        added, advice = flags + added, advice + notes
    parts.append("\n".join([*advice, "To use it:"]))
    parts.append(f"  {_replay_command(words, [*added, '--tolerance', tolerance])}")
    # Where the terminal has no box-drawing characters, the plot's frame gives way.
    encoding = sys.stdout.encoding or "utf-8"
    print(printable("\n\n".join(parts)).encode(encoding, "replace").decode(encoding))


def _share(text: str) -> float:
    number = text.strip().removesuffix("%")
    share = _number(number) / (100 if text.strip().endswith("%") else 1)
    if not 0 < share < 1:
        raise InputError(f"--budget is {text or 'empty'}, but it must be a share below 100%, such as 10% or 0.1.")
    return share


def _tolerances(text: str) -> list[float]:
    numbers = [_number(part) for part in text.replace(",", " ").split()]
    if not numbers or not all(0 < number < math.inf for number in numbers):
        raise InputError(f"--tolerances is {text or 'empty'}, but it must list numbers above 0, such as 2,5,10.")
    if len(numbers) > _MOST_TOLERANCES:
        raise InputError(f"--tolerances lists {len(numbers):,} numbers, but a sweep takes at most {_MOST_TOLERANCES}.")
    return sorted(set(numbers))


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _prepare_target(flag: str, target: Path, inputs: list[Path | None]) -> None:
    if target.is_dir():
        raise InputError(f"{flag} is {target}, but that is a folder.")
    if target.exists() and any(path and path.exists() and target.samefile(path) for path in inputs):
        raise InputError(f"{flag} is {target}, but that is one of the input files.")
    target.parent.mkdir(parents=True, exist_ok=True)


def _overview(history: "History", settings: TuneSettings) -> str:
    mode = "" if settings.strategy == "election" else f", {settings.strategy}"
    counts = (history.readings, "reading"), (len(history.topology), "device"), (len(history.starts), "tick")
    readings, devices, ticks = (counted(*each) for each in counts)
    mode += f", period {settings.period:g}" if settings.period else ""
    mode += f", relative {100 * settings.relative:g}%" if settings.relative else ""
    lines = [
        f"{readings} of {devices}, in {ticks} of {format_duration(settings.tick)} from {iso(history.starts[0])}.",
        f"Metric {settings.metric}, strength {settings.strength}{mode}.",
    ]
    if history.cut_short:
        lines.append("The input goes on: these are its first ticks, and --ticks takes more.")
    return "\n".join(lines)


def _without(arguments: list[str], flags: Collection[str], switches: Collection[str] = ()) -> list[str]:
    kept, words = [], iter(arguments)
    for word in words:
        if word in flags:
            next(words)
        elif word.partition("=")[0] not in flags and word not in switches:
            kept.append(word)
    return kept


def _switched(words: list[str], settings: TuneSettings, mode: dict[str, Any]) -> tuple[list[str], list[str], list[str]]:
    """The typed words that suit another mode, the flags to add, and what no flag can undo."""
    flags, notes = [], []
    for name, wanted in mode.items():
        if wanted == getattr(settings, name):
            continue
        if isinstance(wanted, str):
            words, flags = _without(words, [f"--{name}"]), [*flags, f"--{name}", wanted]
        elif wanted:
            flags.append(f"--{name}")
        elif (kept := _without(words, (), [f"--{name}", f"--no-{name}"])) != words:
            words = kept
        else:
            notes.append(f"First take the setting `{name}` out of your --config file or environment.")
    return words, flags, notes


def _replay_command(words: list[str], added: list[str]) -> str:
    """With the words that were typed, so that --config and every flag of the input carry over."""
    end = words.index("--") if "--" in words else len(words)
    return shlex.join(["spacefluid", "replay", *words[:end], *added, "--out", "regions", *words[end:]])
