"""Compares our results with the authors', given as a file with the columns of results.csv."""

import csv
import io
import math
from pathlib import Path

from ..connectors.io.text import read_text
from ..schemas.errors import InputError
from .experiments import FIGURES, KEYS, METRICS, STRENGTHS, Runs
from .rows import Row
from .scenarios import DEPLOYMENTS, STILL_SIGNALS

# The relative difference within which a figure counts as reproduced.
MARGINS = dict.fromkeys(FIGURES, 0.05) | {"regions": 0.04}

_NAMES = dict(zip(KEYS, (DEPLOYMENTS, STILL_SIGNALS, METRICS, STRENGTHS), strict=True))

Published = dict[tuple[str, ...], dict[str, float]]


def read_published(path: Path) -> Published:
    text = read_text(path)
    delimiter = max(",;\t", key=text.lstrip().partition("\n")[0].count)
    lines = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(lines.line_num, [cell.strip().lower() for cell in row]) for row in lines if "".join(row).strip()]
    except csv.Error as error:
        raise InputError(f"{path}, line {lines.line_num}: {error}.") from None
    header = rows[0][1] if rows else []
    if missing := [name for name in KEYS + FIGURES if name not in header]:
        raise InputError(f"{path} has no column {missing[0]}; it needs {', '.join(KEYS + FIGURES)}.")
    published: Published = {}
    for line, cells in rows[1:]:
        row, place = dict(zip(header, cells, strict=False)), f"{path}, line {line}"
        for name, known in _NAMES.items():
            if row.get(name) not in known:
                raise InputError(f"{place}: {name} is {row.get(name) or 'empty'}, not one of {', '.join(known)}.")
        key = tuple(row[name] for name in KEYS)
        if key in published:
            raise InputError(f"{place}: the experiment {' '.join(key)} is given twice.")
        published[key] = {name: _number(row.get(name, ""), f"{place}: {name}") for name in FIGURES}
    if not published:
        raise InputError(f"{path} has no rows.")
    return published


def compare(runs: Runs, published: Published) -> list[Row]:
    """A row per published figure. `difference` is relative to it, and infinite if only the published one is 0."""
    rows = []
    for key in sorted(runs.keys() & published.keys()):
        for figure, seeds in zip(FIGURES, runs[key].T, strict=True):
            # The published figures have four decimals.
            ours, theirs = round(float(seeds.mean()), 4), published[key][figure]
            difference = (ours - theirs) / theirs if theirs else math.inf if ours else 0.0
            error = float(seeds.std(ddof=1)) / math.sqrt(len(seeds)) if len(seeds) > 1 else None
            row = dict(zip(KEYS, key, strict=True)) | {"figure": figure, "ours": ours, "published": theirs}
            rows.append(row | {"difference": difference, "standard_error": error})
    return rows


def _number(text: str, place: str) -> float:
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{place} is {text or 'empty'}, but it must be a number.")
    return number
