"""The look that all the lab's pictures share. No window is opened, and no global setting of matplotlib changes."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

# Okabe and Ito's, which readers with colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7")

_STYLE: Any = {
    "axes.prop_cycle": f"cycler(color={[colour[1:] for colour in COLOURS]})",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 11,
    "grid.color": "#e8e8e8",
    "font.size": 9.5,
    "legend.frameon": False,
    "lines.markersize": 4,
}


@contextmanager
def chart(path: Path, rows: int, columns: int, inches: tuple[float, float], **layout: Any) -> Iterator[Any]:
    """Yields rows of axes, and saves them in the format that the path's ending names."""
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=inches, layout="constrained")
        yield figure.subplots(rows, columns, squeeze=False, **layout)
        figure.savefig(path, dpi=110)
