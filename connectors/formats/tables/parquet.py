"""Reads a Parquet file as a table, with a struct's fields as columns such as `sensor.id`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ....sampler.readings.batches import Cells, Origins
from ....sampler.readings.buffers import as_strings
from ....schemas.errors import InputError
from ..format import Content
from .cells import Table

_BATCH_ROWS = 65_536
_SAMPLE_ROWS = 200
# Few of Arrow's kernels take views.
_USUAL_TYPES = {pa.string_view().id: pa.string(), pa.binary_view().id: pa.binary(), pa.large_string().id: pa.string()}


class ParquetTable(Table):
    can_be_shared = True

    def __init__(self, content: Content) -> None:
        self.settings, self.description = content.settings, "Parquet"
        self.name = self.header_place = content.file.name
        with self._as_input_errors():
            self._file = pq.ParquetFile(content.file.stream, buffer_size=2**20, pre_buffer=False)
            self._paths = list(_leaves(list(self._file.schema_arrow), ()))
        self.names = [".".join(path) for path in self._paths]

    @cached_property
    def sample(self) -> list[list[str]]:  # pyright: ignore[reportIncompatibleVariableOverride]
        head = next(self._batches(range(len(self.names)), _SAMPLE_ROWS), None)
        columns = (as_strings(column).fill_null("").to_pylist() for column in (head.columns.values() if head else ()))
        return [list(row) for row in zip(*columns, strict=True)]

    @classmethod
    def recognises(cls, content: Content) -> bool:
        return content.file.kind == "parquet"

    def batches(self, wanted: Sequence[int], time: int | None = None) -> Iterator[Cells]:
        if self.turns is None:
            yield from self._batches(wanted, _BATCH_ROWS)
            return
        row, footer = 1, self._file.metadata
        for group in range(footer.num_row_groups):
            if self.turns.reads(group):
                yield from self._batches(wanted, _BATCH_ROWS, [group], row)
            row += footer.row_group(group).num_rows

    def _batches(
        self, wanted: Sequence[int], size: int, groups: list[int] | None = None, row: int = 1
    ) -> Iterator[Cells]:
        outermost = list(dict.fromkeys(self._paths[number][0] for number in wanted))
        with self._as_input_errors():
            for batch in self._file.iter_batches(size, groups, columns=outermost, use_threads=False):
                batch.validate(full=True)
                columns = {number: _leaf(batch, self._paths[number]) for number in wanted}
                slots = np.arange(len(batch))
                yield Cells(columns, Origins(f"{self.name}, row ", slots + row, list(columns.values()), slots))
                row += len(batch)

    @contextmanager
    def _as_input_errors(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError, KeyError, ValueError) as error:
            cause = str(error).partition("\n")[0].rstrip(".")
            raise InputError(f"{self.name} is a Parquet file that is cut off or damaged: {cause}.") from None


def _leaves(fields: list[pa.Field], outer: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    for field in fields:
        if pa.types.is_struct(field.type):
            yield from _leaves(list(field.type), (*outer, field.name))
        else:
            yield (*outer, field.name)


def _leaf(batch: pa.RecordBatch, path: tuple[str, ...]) -> pa.Array:
    column = batch.column(path[0])
    for name in path[1:]:
        column = column.flatten()[column.type.get_field_index(name)]
    column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    return column.cast(_USUAL_TYPES.get(column.type.id, column.type))
