import logging
import math
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...lab.settings import TuneSettings
from ...schemas.errors import InputError
from ...schemas.times import format_duration, iso
from ..logs import printable
from ..progress import show_progress

if TYPE_CHECKING:
    from ...lab.history import History

_OWN_FLAGS = ("--budget", "--tolerances", "--ticks", "--plot", "--csv")
_PICTURES = (".png", ".svg", ".pdf")
_MOST_TOLERANCES = 100


def tune(
    readings: Annotated[list[str], typer.Argument(metavar="READINGS...", help="Files of readings, or globs.")],
    settings: TuneSettings,
    budget: Annotated[
        str | None, typer.Option(metavar="SHARE", help="Find the tolerance that keeps this share, such as 10%.")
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
    """Try tolerances on your readings, beside a grid average and a deadband, and suggest one."""
    share = None if budget is None else _share(budget)
    asked = None if tolerances is None else _tolerances(tolerances)
    if plot and plot.suffix.lower() not in _PICTURES:
        raise InputError(f"--plot is {plot}, but it must end in {', '.join(_PICTURES)}.")

    from ...connectors.io.files import expand
    from ...lab import sweep_report
    from ...lab.history import load_history
    from ...lab.rows import write_rows
    from ...lab.sweep import Sweep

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
    curve = [points[tolerance] for tolerance in sorted(points)]
    if csv:
        write_rows(csv, sweep_report.sweep_rows(curve, history.readings))
    if plot:
        sweep_report.draw_sweep(curve, history.readings, chosen, plot)

    parts = [_overview(history, settings), sweep_report.sweep_table(curve, history.readings, chosen)]
    parts.append(sweep_report.legend(curve))
    if len(curve) > 1:
        parts.append(sweep_report.terminal_plot(curve, history.readings))
    parts.append(f"{sweep_report.verdict(chosen, history.readings, share)}\nTo use it:")
    parts.append(f"  {_replay_command(sys.argv[2:], sweep_report.written(chosen.tolerance))}")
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
    mode = ", fewest" if settings.fewest else ", hold" if settings.holds else ""
    counts = (history.readings, "reading"), (len(history.topology), "device"), (len(history.starts), "tick")
    readings, devices, ticks = (f"{count:,} {noun}{'s' * (count != 1)}" for count, noun in counts)
    lines = [
        f"{readings} of {devices}, in {ticks} of {format_duration(settings.tick)} from {iso(history.starts[0])}.",
        f"Metric {settings.metric}, strength {settings.strength}{mode}.",
    ]
    if history.cut_short:
        lines.append("The input goes on: these are its first ticks, and --ticks takes more.")
    return "\n".join(lines)


def _replay_command(arguments: list[str], tolerance: str) -> str:
    """The words that were typed, so that --config and every flag of the input carry over."""
    kept, words = [], iter(arguments)
    for word in words:
        if word in _OWN_FLAGS:
            next(words)
        elif word.partition("=")[0] not in _OWN_FLAGS:
            kept.append(word)
    end = kept.index("--") if "--" in kept else len(kept)
    return shlex.join(["spacefluid", "replay", *kept[:end], "--tolerance", tolerance, "--out", "regions", *kept[end:]])
