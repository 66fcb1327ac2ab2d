"""`spacefluid fill`: what devices would have read while they were down."""

from pathlib import Path
from typing import Annotated

import typer

from ...schemas.errors import InputError
from ..estimates import Level, parse_level, summarize
from ..options import End, FolderArgument, Start, parse_span
from ..progress import show_progress


def fill(
    folder: FolderArgument,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write: .parquet, .csv or .csv.gz.")],
    start: Start = None,
    end: End = None,
    level: Level = "90%",
) -> None:
    from ...field.estimator import FILLED, open_estimator
    from ...field.files import kind_of, write_rows

    times, share = parse_span(start, end), parse_level(level)
    if kind_of(out) == "tiff":
        raise InputError(f"--out is {out}, but only `estimate --grid` makes a GeoTIFF; write .parquet or .csv.")
    with show_progress() as report, open_estimator(folder, share, report) as estimator:
        counts = write_rows(out, FILLED, estimator.filled(estimator.span(*times)), share)
    summarize(out, counts, estimator, "hidden in gaps of up to 48 ticks")
