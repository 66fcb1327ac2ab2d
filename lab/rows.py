"""Results as CSV files and as aligned text."""

import csv
from pathlib import Path
from typing import Any

Row = dict[str, Any]


def write_rows(path: Path, rows: list[Row], decimals: int | None = None) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(rows[0])
        for row in rows:
            rounds = decimals is not None
            writer.writerow(
                round(cell, decimals) if rounds and isinstance(cell, float) else cell for cell in row.values()
            )


def aligned(rows: list[list[str]], labels: int) -> str:
    """The first `labels` columns go to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    formats = [f"{'<' if column < labels else '>'}{width}" for column, width in enumerate(widths)]
    return "\n".join("  ".join(map(format, row, formats)) for row in rows)
