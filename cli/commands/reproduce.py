from pathlib import Path
from typing import Annotated

import typer

from ...schemas.errors import InputError
from ..logs import printable
from ..progress import show_progress


def reproduce(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the tables and plots.")],
    seeds: Annotated[
        int, typer.Option(metavar="N", min=1, max=10_000, help="Runs to average in each experiment. The paper has 100.")
    ] = 10,
    published: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The authors' results, with the columns of results.csv.")
    ] = None,
    pm10: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A PM10 fleet: devices.csv with lat, lon and country, and readings.csv."),
    ] = None,
) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"--out is {out}, but that is a file, not a folder.")

    from ...lab.reproduction import reproduce_paper

    with show_progress() as report:
        summary = reproduce_paper(seeds, out, published, pm10, report)
    print(printable(summary))
