"""Pictures of the paper's experiments."""

from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection

from ..sampler.strategies.election import Election
from .charts import COLOURS, chart
from .experiments import FIGURES, METRICS, paper_rule, paper_topology
from .pollution import Pollution
from .rows import Row
from .scenarios import DEPLOYMENTS, PAPER_DEVICES, PHASE_LENGTH, STILL_SIGNALS, Arena

_TITLES = dict(zip(FIGURES, ("Regions", "Mean size", "Std of means", "Mean of stds", "Std of stds"), strict=True))
_PROTOCOLS = {"terms": "with terms (rounds engine)", "printed": "as printed"}


def draw_results(results: list[Row], path: Path) -> None:
    """Each figure by signal and metric. A bar is the mean of its dots, one for each deployment and strength."""
    with chart(path, 1, len(FIGURES), (15, 3.8)) as (panels,):
        for panel, figure in zip(panels, FIGURES, strict=True):
            for place, metric in enumerate(METRICS):
                dots = np.array(
                    [
                        [row[figure] for row in results if (row["signal"], row["metric"]) == (signal, metric)]
                        for signal in STILL_SIGNALS
                    ]
                )
                centres = np.arange(len(STILL_SIGNALS)) + (place - 1) * 0.27
                panel.bar(centres, dots.mean(axis=1), 0.25, label=metric)
                panel.plot(centres, dots, ".", color="#222222", markersize=2.5)
            panel.set_xticks(range(len(STILL_SIGNALS)), STILL_SIGNALS, fontsize=8.5)
            panel.set_title(_TITLES[figure])
        panels[1].set_yscale("log")
        panels[0].legend()


def draw_regions(path: Path) -> None:
    """Where the regions lie, with links drawn only inside them, and leaders in black."""
    signals = ("gauss", "multi-gauss")
    with chart(path, len(signals), len(DEPLOYMENTS), (12, 6.4)) as panels:
        for column, deployment in enumerate(DEPLOYMENTS):
            arena = Arena(PAPER_DEVICES, 0, deployment)
            topology = paper_topology(arena)
            election = Election(topology, paper_rule("diff", "value"))
            places = np.column_stack([arena.devices["x"], arena.devices["y"]])
            ends = np.array(topology.pairs())
            for row, signal in enumerate(signals):
                panel, values = panels[row][column], arena.signals[signal]
                regions = election.elect(row, values, np.zeros(len(values), np.int64))
                inner = ends[:, regions.leader[ends[0]] == regions.leader[ends[1]]]
                colours = colormaps["tab20"](np.searchsorted(regions.leaders, regions.leader) % 20)
                panel.add_collection(LineCollection(list(places[inner.T]), colors=colours[inner[0]], linewidths=1.6))
                panel.scatter(*places.T, c=colours, s=7)
                panel.scatter(*places[regions.leaders].T, c="black", s=7, zorder=3)
                panel.set(title=f"{deployment}, {signal}: {len(regions)} regions", aspect="equal")
                panel.set_axis_off()


def draw_comparison(comparison: list[Row], path: Path) -> None:
    with chart(path, 1, len(FIGURES), (15, 3.4)) as (panels,):
        for panel, figure in zip(panels, FIGURES, strict=True):
            panel.axline((1, 1), (10, 10), color="#999999", linewidth=0.8)
            for metric in METRICS:
                rows = [row for row in comparison if (row["figure"], row["metric"]) == (figure, metric)]
                panel.plot(
                    [row["published"] for row in rows], [row["ours"] for row in rows], "o", label=metric, alpha=0.7
                )
            scale = "log" if figure in ("regions", "mean_size") else "linear"
            panel.set(title=_TITLES[figure], xlabel="Published", xscale=scale, yscale=scale)
        panels[0].set_ylabel("Ours")
        panels[0].legend()


def draw_settling(rounds: list[Row], path: Path) -> None:
    with chart(path, 2, len(METRICS), (13, 5.6), sharex=True, sharey="row") as (counts, shares):
        for count, share, metric in zip(counts, shares, METRICS, strict=True):
            for protocol, label in _PROTOCOLS.items():
                rows = [row for row in rounds if (row["metric"], row["protocol"]) == (metric, protocol)]
                count.plot([row["regions"] for row in rows], label=label)
                share.plot([100 * row["right"] for row in rows])
            count.set(title=metric, yscale="log")
            share.set(xlabel="Round", xticks=np.arange(len(STILL_SIGNALS) + 1) * PHASE_LENGTH)
            for phase, signal in enumerate(STILL_SIGNALS):
                share.text((phase + 0.5) * PHASE_LENGTH, 106, signal, ha="center", color="#555555")
        counts[0].set_ylabel("Regions")
        shares[0].set(ylabel="Devices with their final leader (%)", ylim=(-3, 114))
        counts[0].legend(loc="lower right")


def draw_pollution(pollution: Pollution, path: Path) -> None:
    days = pollution.history.starts.astype("M8[us]")
    with chart(path, 2, 2, (12, 5.6), sharex=True) as panels:
        for place, panel in enumerate(panels.flat):
            for ((metric, barriers), figures), colour in zip(pollution.figures.items(), COLOURS, strict=True):
                label = f"{metric} with barriers" if barriers else metric
                panel.plot(days, figures[:, place], color=colour, linewidth=0.9, label=label)
            panel.set(title=_TITLES[FIGURES[place]], ylim=(0, None))
        panels[0][0].figure.legend(*panels[0][0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
