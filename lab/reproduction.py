"""Runs all the paper's experiments into a folder, and words what came out."""

from pathlib import Path

from ..schemas.words import Report, counted
from .drawing import NO_CHARTS, can_draw
from .experiments import FIGURES, KEYS, averaged, run_experiments
from .pollution import Pollution, run_pollution
from .published import MARGINS, compare, read_published
from .rows import Row, aligned, write_rows
from .settling import CANDIDACY_BYTES, MOST_ROUNDS, PAPER_BYTES, POSITION_BYTES, run_settling

_OPTIONAL_FILES = (
    "comparison.csv",
    "comparison.png",
    "pm10.csv",
    "pm10.png",
    "results.png",
    "regions.png",
    "dynamic.png",
)
_MOST_EXCEPTIONS = 10


def reproduce_paper(seeds: int, out: Path, published: Path | None, pm10: Path | None, report: Report) -> str:
    # Inputs first, so that a wrong one is refused before the long work.
    theirs = read_published(published) if published else None
    pollution = run_pollution(pm10) if pm10 else None
    out.mkdir(parents=True, exist_ok=True)
    runs = run_experiments(seeds, lambda done: report("Running the experiments", done, seeds))
    results = averaged(runs)
    report("Running rounds", 0, None)
    settling = run_settling()

    report("Drawing", 0, None)
    # An earlier run's files would pass for this one's.
    for name in _OPTIONAL_FILES:
        (out / name).unlink(missing_ok=True)
    for name, rows in ("results", results), ("dynamic", settling.rounds), ("messages", settling.costs):
        write_rows(out / f"{name}.csv", rows, decimals=4)
    parts = [f"{len(results)} experiments, each averaged over {counted(seeds, 'seed')}."]
    comparison = compare(runs, theirs) if theirs else None
    if comparison is not None:
        write_rows(out / "comparison.csv", comparison, decimals=4)
        parts += _comparison_summary(comparison)
    parts += _cost_summary(settling.costs)
    if pollution:
        write_rows(out / "pm10.csv", pollution.rows(), decimals=4)
        parts += _pollution_summary(pollution)
    if not theirs:
        parts.append("To compare with the authors' results, add --published FILE.")
    if not pollution:
        parts.append("To run the PM10 experiment, add --pm10 DIR.")
    if not can_draw():
        return "\n\n".join([*parts, f"Tables are in {out}. {NO_CHARTS}"])
    from . import paper_charts

    paper_charts.draw_results(results, out / "results.png")
    paper_charts.draw_regions(out / "regions.png")
    paper_charts.draw_settling(settling.rounds, out / "dynamic.png")
    if comparison is not None:
        paper_charts.draw_comparison(comparison, out / "comparison.png")
    if pollution:
        paper_charts.draw_pollution(pollution, out / "pm10.png")
    return "\n\n".join([*parts, f"Tables and plots are in {out}."])


def _comparison_summary(comparison: list[Row]) -> list[str]:
    table = [["Against the published", "Margin", "Within it", "Worst"]]
    for figure, margin in MARGINS.items():
        gaps = [abs(row["difference"]) for row in comparison if row["figure"] == figure]
        table.append(
            [figure, f"{margin:.0%}", f"{sum(gap <= margin for gap in gaps)} of {len(gaps)}", f"{max(gaps):.1%}"]
        )
    outside = [row for row in comparison if abs(row["difference"]) > MARGINS[row["figure"]]]
    outside.sort(key=lambda row: -abs(row["difference"]))
    lines = [
        f"{' '.join(row[key] for key in KEYS)}: {row['figure']} is {row['ours']:g}, not {row['published']:g}"
        for row in outside[:_MOST_EXCEPTIONS]
    ]
    if len(outside) > len(lines):
        lines.append(f"and {len(outside) - len(lines)} more in comparison.csv. The authors averaged 100 seeds.")
    return [aligned(table, 1)] + (["\n  ".join(["Outside the margin:", *lines])] if lines else [])


def _cost_summary(costs: list[Row]) -> list[str]:
    table = [["", "", "Printed", "Printed", "Terms", "Terms", "Terms"]]
    table.append(["Metric", "Signal", "rounds", "bytes", "rounds", "messages", "bytes"])
    printed, terms = ([row for row in costs if row["protocol"] == name] for name in ("printed", "terms"))
    for slow, quick in zip(printed, terms, strict=True):
        theirs = [f">{MOST_ROUNDS:,}", "-"] if slow["rounds"] is None else [f"{slow['rounds']:,}", f"{slow['bytes']:,}"]
        ours = [f"{quick['rounds']:,}", f"{quick['messages']:.1f}", f"{quick['bytes']:,.0f}"]
        table.append([slow["metric"], slow["signal"], *theirs, *ours])
    return [
        "Per device, until each phase of the dynamic signal has settled. The paper counts\n"
        f"a message of {PAPER_BYTES} bytes in every round, or {PAPER_BYTES + POSITION_BYTES} with positions. "
        f"With terms a\ncandidacy has {CANDIDACY_BYTES} bytes, and is sent only when it changes.",
        aligned(table, 2),
    ]


def _pollution_summary(pollution: Pollution) -> list[str]:
    history = pollution.history
    table = [["Metric", "Barriers", *FIGURES]]
    for row in pollution.rows():
        table.append([row["metric"], "yes" if row["barriers"] else "no", *(f"{row[name]:.1f}" for name in FIGURES)])
    first = "the first " * history.cut_short
    head = f"PM10 on {len(history.topology):,} devices, averaged over {first}{len(history.starts):,} days:"
    return ["\n".join([head, *history.refusals.lines()]), aligned(table, 2)]
