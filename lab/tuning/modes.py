"""Our modes side by side at one tolerance, and the one that best serves an aim."""

from typing import Any, Literal

from ...schemas.sampling import RuleSettings
from ..rows import aligned
from .costs import Cost

Aim = Literal["samples", "updates", "bytes"]

_PLAIN = {"metric": "band", "hold": None, "fewest": False, "offsets": False}
_MODES = {
    "hold": _PLAIN,
    "fewest": _PLAIN | {"fewest": True},
    "offsets": _PLAIN | {"offsets": True, "strength": "agreement"},
}
_NAMES = {
    "raw": "Raw readings",
    "rounded": "Rounded readings",
    "deadband": "Deadband",
    "election": "Election",
    "hold": "Hold",
}


def modes_beside(settings: RuleSettings) -> dict[str, dict[str, Any]]:
    """The settings that each mode changes. Where the tolerance bounds no reading, no other mode compares."""
    own: dict[str, dict[str, Any]] = {settings.strategy: {}}
    return _MODES | own if settings.bounds_readings else own


def best_mode(costs: dict[str, Cost], aim: Aim) -> str:
    return min((mode for mode, cost in costs.items() if cost.full_store), key=lambda mode: getattr(costs[mode], aim))


def costs_table(costs: dict[str, Cost], tolerance: str) -> str:
    raw = costs["raw"]
    rows = [[f"At tolerance {tolerance}", "Samples", "of raw", "Updates", "of raw", "Bytes", "of raw", "Full store"]]
    for name, cost in costs.items():
        pairs = (cost.samples, raw.samples), (cost.updates, raw.updates), (cost.bytes, raw.bytes)
        cells = [cell for ours, whole in pairs for cell in (f"{ours:,}", f"{ours / whole:.1%}")]
        rows.append([_name(name), *cells, f"{cost.full_store / raw.bytes:.1f}x" if cost.full_store else "-"])
    legend = (
        "Bytes are Parquet, ours with --store changes; Full store is the default, in\n"
        "times raw. Rounded readings and a deadband keep the bound too, with no regions."
    )
    return f"{aligned(rows, 1)}\n\n{legend}"


def recommendation(costs: dict[str, Cost], aim: Aim) -> str:
    mode, counts = best_mode(costs, aim), {name: getattr(cost, aim) for name, cost in costs.items()}
    how, ours = _name(mode).lower() + " with --store changes" * (aim == "bytes"), counts[mode]
    beside = f"{ours / counts['raw']:.1%} of raw and {ours / counts['deadband']:.1%} of a deadband"
    lines = [f"For the fewest {aim}, use {how}:", f"{ours:,}, which is {beside}."]
    if aim == "samples" and mode == "offsets":
        plain = best_mode({name: cost for name, cost in costs.items() if name != mode}, aim)
        lines.append(f"If a sample must fit its region with no offsets, use {_name(plain).lower()}: {counts[plain]:,}.")
    if counts[rival := min("rounded", "deadband", key=counts.__getitem__)] < ours:
        simpler = "rounded readings need" if rival == "rounded" else "a deadband needs"
        lines.append(f"Without regions, {simpler} fewer still: {counts[rival]:,} against {ours:,}.")
    return "\n".join(lines)


def _name(method: str) -> str:
    return _NAMES.get(method, f"--{method}")
