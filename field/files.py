"""Writes estimates as Parquet, CSV or GeoTIFF. A file appears whole or not at all."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..connectors.csv_cells import csv_cell
from ..sampler.field.trials import REASONS
from ..schemas.errors import InputError, SpacefluidError
from ..schemas.tables import TABLE_NAMES
from ..schemas.times import iso
from .estimator import Estimator
from .grid import Grid

_KINDS = {".parquet": "parquet", ".pq": "parquet", ".csv": "csv", ".csv.gz": "csv", ".tif": "tiff", ".tiff": "tiff"}
_BANDS = ("estimate", "low", "high")
_NOTE = "Statistical estimates, which the tolerance does not cover."
_LINES_AT_ONCE = 50_000

# How many rows have each reason. Those with an estimate have None.
Counts = dict[str | None, int]


def kind_of(out: Path) -> str:
    """Refuses a file that could not be written, or that the views would take for history."""
    kind = next((kind for ending, kind in _KINDS.items() if out.name.lower().endswith(ending)), None)
    if kind is None or out.is_dir():
        raise InputError(
            f"--out is {out}, but it must be a file that ends in .parquet, .csv, .csv.gz or, for a grid, .tif."
        )
    for path in (Path(os.path.normpath(out.absolute())), out.resolve()):
        for inner, folder in zip(path.parents, path.parents[1:], strict=False):
            if (folder / "spacefluid.json").exists() and (inner.exists() or inner.name in TABLE_NAMES):
                raise InputError(f"--out is {out}, among the tables of {folder}, which hold no statistical estimates.")
    if kind == "tiff":
        try:
            import rasterio  # noqa: F401
        except ImportError:
            raise InputError("A GeoTIFF needs an extra: pip install 'spacefluid[geotiff]'.") from None
    return kind


def write_rows(out: Path, schema: pa.Schema, tables: Iterable[pa.Table], level: float) -> Counts:
    counts: Counts = {}

    def counted() -> Iterator[pa.Table]:
        for table in tables:
            for each in table["reason"].value_counts().to_pylist():
                counts[each["values"]] = counts.get(each["values"], 0) + each["counts"]
            yield table

    with _whole(out) as partial:
        if kind_of(out) == "parquet":
            schema = schema.with_metadata({"spacefluid.note": _NOTE, "spacefluid.level": repr(level)})
            with partial.open("wb") as file, pq.ParquetWriter(file, schema, compression="zstd") as writer:
                for table in counted():
                    writer.write_table(table)
        else:
            with pa.output_stream(partial.open("wb"), "gzip" if out.suffix.lower() == ".gz" else None) as stream:
                stream.write(f"{','.join(schema.names)}\n".encode())
                for batch in (batch for table in counted() for batch in table.to_batches(_LINES_AT_ONCE)):
                    stream.write(
                        "".join(f"{','.join(row)}\n" for row in zip(*map(_cells, batch.columns), strict=True)).encode()
                    )
    return counts


def write_geotiff(out: Path, grid: Grid, estimator: Estimator, tick: slice) -> Counts:
    """Three bands, with NaN where there is no estimate."""
    import rasterio
    from rasterio.errors import RasterioError

    bands, counts = np.empty((len(_BANDS), grid.rows * grid.columns), np.float32), np.zeros(len(REASONS), int)
    for cells, targets in estimator.stages(grid.strips(), grid.strip_count):
        [(_, answers)] = estimator.answers(tick, targets)
        bands[:, cells] = estimator.columns(answers)
        counts += np.bincount(answers.reason, minlength=len(REASONS))
    shape = {"width": grid.columns, "height": grid.rows, "count": len(_BANDS), "dtype": "float32", "nodata": np.nan}
    place: dict[str, Any] = {"transform": rasterio.Affine(grid.width, 0, grid.west, 0, -grid.height, grid.north)}
    try:
        # In memory, because GDAL takes some names for addresses, and reports a full disk only as a warning.
        with rasterio.MemoryFile() as memory, _whole(out) as partial:
            crs = "EPSG:4326" if grid.on_earth else None
            with memory.open(driver="GTiff", crs=crs, compress="deflate", predictor=3, **shape, **place) as raster:
                raster.write(bands.reshape(-1, grid.rows, grid.columns))
                raster.descriptions, raster.units = _BANDS, [estimator.unit or ""] * len(_BANDS)
                raster.update_tags(tick=iso(int(estimator.ticks[tick.start])), level=estimator.level, note=_NOTE)
            partial.write_bytes(memory.getbuffer())
    except RasterioError as error:
        raise SpacefluidError(f"{out} cannot be made: {error}") from None
    return {reason: int(count) for reason, count in zip(REASONS, counts, strict=True) if count}


def _cells(column: pa.Array) -> list[str]:
    if pa.types.is_floating(column.type):
        return column.cast(pa.string()).fill_null("").to_pylist()
    is_time = pa.types.is_timestamp(column.type)
    encoded = (column.cast(pa.int64()) if is_time else column).dictionary_encode()
    texts = pa.array(list(map(iso if is_time else csv_cell, encoded.dictionary.to_pylist())), pa.string())
    return texts.take(encoded.indices).fill_null("").to_pylist()


@contextmanager
def _whole(out: Path) -> Iterator[Path]:
    out.parent.mkdir(parents=True, exist_ok=True)
    partial = out.with_name(f".{out.name[:200]}.{os.getpid()}.partial")
    try:
        yield partial
        partial.replace(out)
    except OSError as error:
        if error.filename in (None, str(partial)):
            error.filename = str(out)
        raise
    finally:
        partial.unlink(missing_ok=True)
