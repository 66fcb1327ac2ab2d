"""A sweep as a table, a plot for the terminal, rows for a CSV file, and a picture."""

from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np
from uniplot import plot_to_string

from ..rows import Row
from .baselines import Outcome
from .sweep import Point

_LEAST_TELLING_SCORE = 0.02
_GROUPS = {
    "": ("Tolerance",),
    "Regions": ("Saved", "RMSE", "Worst", "Score", "Moves", "Updates"),
    "Grid": ("RMSE", "Worst"),
    "Deadband": ("Sent", "RMSE", "Worst"),
}


def written(number: float) -> str:
    """A tolerance as one would type it, with nothing lost."""
    return repr(number).removesuffix(".0")


def sweep_table(points: list[Point], readings: int, chosen: Point) -> str:
    rows = [[name for names in _GROUPS.values() for name in names]]
    for point in points:
        ours, grid, band = point.regions, point.grid, point.deadband
        row = [("> " if point is chosen else "") + written(point.tolerance), f"{1 - ours.sent / readings:.1%}"]
        row += [*_errors(ours, point.tolerance), f"{point.score:z.3f}", f"{point.moves / readings:.1%}"]
        row += [f"{point.updates / readings:.1%}", *(_errors(grid) if grid else "--")]
        rows.append([*row, f"{band.sent / readings:.1%}", *_errors(band, point.tolerance)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    owners = [group for group, names in _GROUPS.items() for _ in names]
    lines = []
    for row in rows:
        cells = zip(owners, map(str.rjust, row, widths), strict=True)
        lines.append([" ".join(cell for _, cell in group) for _, group in groupby(cells, key=lambda cell: cell[0])])
    heads = [
        (group and f" {group} ").center(len(part), "-" if group else " ")
        for group, part in zip(_GROUPS, lines[0], strict=True)
    ]
    return "\n".join("  ".join(parts) for parts in (heads, *lines))


def legend(points: list[Point]) -> str:
    lines = [
        "Shares are of all readings. Score is what regions tell about readings beyond",
        "chance. Updates are changed samples and devices, to set against Deadband Sent.",
    ]
    if points[0].offsets:
        lines.append("With offsets a region's readings need not be alike, so Score is that of hold.")
    short = [written(point.tolerance) for point in points if point.grid and point.grid.sent < point.regions.sent]
    if points[0].grid is None:
        lines.append("There is no grid average, because not every device has a position.")
    elif short:
        lines.append(f"Devices share positions, so no grid sends as many samples at {', '.join(short)}.")
    else:
        lines.append("The grid average sends at least as many samples as the regions do.")
    return "\n".join(lines)


def verdict(chosen: Point, readings: int, budget: float | None) -> str:
    tolerance, kept = (
        written(chosen.tolerance),
        f"keeps {chosen.regions.sent / readings:.1%} of the readings as samples",
    )
    if chosen.offsets:
        kept = f"sends {chosen.updates / readings:.1%} as many updates as readings"
    if budget is not None:
        return f"Tolerance {tolerance} fits the budget of {budget * 100:g}%, and {kept}."
    if chosen.score < _LEAST_TELLING_SCORE:
        advice = "No tolerance scores much above chance, so choose by the error you can accept."
        return f"{advice}\nTolerance {tolerance} {kept}."
    return f"Tolerance {tolerance} has the best score, and {kept}."


def sweep_rows(points: list[Point], readings: int) -> list[Row]:
    rows = []
    for point in points:
        row = {"tolerance": point.tolerance, "readings": readings, "saved": 1 - point.regions.sent / readings}
        row |= {"moves": point.moves, "changed_samples": point.changed_samples, "score": point.score}
        for prefix, outcome in ("", point.regions), ("grid_", point.grid), ("deadband_", point.deadband):
            figures = (outcome.sent, outcome.rmse, outcome.worst) if outcome else (None, None, None)
            row |= {
                prefix + name: figure for name, figure in zip(("samples", "rmse", "max_error"), figures, strict=True)
            }
        rows.append(row | {"updates": point.updates})
    return rows


def terminal_plot(points: list[Point], readings: int) -> str:
    # Ours is drawn last, and so on top.
    curves = dict(reversed(_curves(points).items()))
    return str(
        plot_to_string(
            xs=[_saved(outcomes, readings) for outcomes in curves.values()],
            ys=[[outcome.rmse for outcome in outcomes] for outcomes in curves.values()],
            legend_labels=list(curves),
            title=f"RMSE against {_counted(points)} saved",
            force_ascii_characters=[".", "+", "o"][-len(curves) :],
            character_set="ascii",
            lines=True,
            color=False,
            y_min=0,
            y_max=1.05 * max(outcome.rmse for outcomes in curves.values() for outcome in outcomes) or 1,
            x_unit="%",
            x_gridlines=[],
            y_gridlines=[],
            height=14,
            width=66,
        )
    )


def draw_sweep(points: list[Point], readings: int, chosen: Point, path: Path) -> None:
    from ..charts import COLOURS, chart

    label = f"{_counted(points).capitalize()} saved (%)"
    with chart(path, 1, 3, (12, 3.8)) as ((typical, worst, score),):
        for (name, outcomes), colour in zip(_curves(points).items(), COLOURS, strict=False):
            saved = _saved(outcomes, readings)
            typical.plot(saved, [outcome.rmse for outcome in outcomes], "o-", color=colour, label=name)
            worst.plot(saved, [outcome.worst for outcome in outcomes], "o-", color=colour)
        score.plot(_saved(_curves(points)["regions"], readings), [point.score for point in points], "o-")
        on_change = [100 - 100 * point.updates / readings for point in points]
        typical.plot(
            on_change,
            [point.regions.rmse for point in points],
            ":",
            color=COLOURS[0],
            label="regions, counting updates",
        )
        for point, saved in zip(points, _saved(_curves(points)["regions"], readings), strict=True):
            look = {"xytext": (4, 5), "weight": "bold"} if point is chosen else {"xytext": (-4, 5), "ha": "right"}
            score.annotate(written(point.tolerance), (saved, point.score), textcoords="offset points", **look)
        typical.set(title="RMSE", xlabel=label, ylim=(0, None))
        worst.set(title="Worst error", xlabel=label)
        if all(point.regions.worst > 0 for point in points):
            worst.set_yscale("log")
        score.set(title="Score, labelled by tolerance", xlabel=label)
        score.set_ylim(0, 1.15 * max(0.01, *(point.score for point in points)))
        typical.legend()


def _counted(points: list[Point]) -> str:
    return "updates" if points[0].offsets else "samples"


def _curves(points: list[Point]) -> dict[str, list[Outcome]]:
    ours = [replace(point.regions, sent=point.updates) if point.offsets else point.regions for point in points]
    curves = {"regions": ours, "deadband": [point.deadband for point in points]}
    grids = [point.grid for point in points if point.grid]
    return curves | ({"grid average": grids} if grids else {})


def _saved(outcomes: list[Outcome], readings: int) -> list[float]:
    return [100 - 100 * outcome.sent / readings for outcome in outcomes]


def _errors(outcome: Outcome, bound: float = np.inf) -> list[str]:
    """An error just under its bound must not be rounded up to it."""
    rmse, worst = _rounded(outcome.rmse), _rounded(outcome.worst)
    return [rmse, f"<{written(bound)}" if outcome.worst < bound <= float(worst) else worst]


def _rounded(number: float) -> str:
    return f"{number:.0f}" if 99.95 <= number < 1e6 else f"{number:#.3g}" if number else "0"
