"""`spacefluid sql`: questions to an output folder."""

import logging
import os
import re
import sys
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from ...schemas.errors import InputError, SpacefluidError

if TYPE_CHECKING:
    import duckdb

Format = Literal["table", "csv", "json"]

# The same escapes suit JSON, where these characters can only stand inside strings.
_TERMINAL_SAFE = {code: f"\\u{code:04x}" for code in (*range(10), *range(11, 32), *range(127, 160))}
# The views' columns that are NULL in a changes store.
_FROM_READINGS = re.compile(r"\b(error|max_error|rmse|mean|std|std_of_means|mean_of_stds|std_of_stds)\b")
_OF_A_DEVICE = re.compile(r"(?=.*\bvalue\b)(?=.*\b(reconstructed|value_at)\b)", re.DOTALL | re.IGNORECASE)


def sql(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="An --out folder, or iceberg:CATALOG.NAMESPACE.")],
    query: Annotated[
        str | None, typer.Argument(metavar="[QUERY]", help="DuckDB SQL, or - to read it from standard input.")
    ] = None,
    output_format: Annotated[Format, typer.Option("--format", help="How rows are printed.")] = "table",
    definitions: Annotated[
        bool, typer.Option("--definitions", help="Print the SQL that defines the views, for the DuckDB shell.")
    ] = False,
) -> None:
    import duckdb

    from ... import sql as database
    from ...sql.script import read_script

    if definitions:
        if query is not None:
            raise InputError("--definitions prints the views and runs no query; give one or the other.")
        _print([database.definitions(folder)])
        return
    text = read_script("contents") if query is None else _query_text(query)
    # Only with all names defined can DuckDB suggest one for a wrong one. A lone statement that fails did nothing.
    for only_for in (None,) if ";" in text.strip().rstrip(";") else (text, None):
        with database.snapshot(folder, only_for=only_for) as connection:
            try:
                _print(_interruptible(connection, _answer(connection, text, output_format)))
                return
            except duckdb.Error as error:
                if only_for is None or not isinstance(error, duckdb.CatalogException):
                    raise _explained(error, folder) from None


def _has_readings(connection: "duckdb.DuckDBPyConnection") -> bool:
    return not connection.execute("SELECT 1 FROM duckdb_views() WHERE view_name = 'sample_changes'").fetchall()


def _query_text(given: str) -> str:
    raw = sys.stdin.buffer.read() if given == "-" else os.fsencode(given)
    try:
        return raw.decode("utf-16" if raw.startswith((BOM_UTF16_LE, BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError:
        raise InputError("The query is not UTF-8 text.") from None


def _answer(connection: "duckdb.DuckDBPyConnection", query: str, output_format: Format) -> Iterator[str]:
    """Runs every statement, and gives the last one's rows."""
    import duckdb

    from ...sql.connection import NO_READINGS
    from .. import results

    statements = connection.extract_statements(query)
    if not statements:
        raise InputError("The query is empty; leave it out to list the tables and views.")
    connection.execute("SET enable_progress_bar = false")
    for statement in statements[:-1]:
        connection.execute(statement).fetchall()
    if statements[-1].type == duckdb.StatementType.EXPLAIN and output_format == "table":
        yield from (plan + "\n" for _, plan in connection.execute(statements[-1]).fetchall())
        return
    if (result := connection.sql(statements[-1])) is None:
        return
    needs_readings = _FROM_READINGS.search(" ".join([query, *result.columns])) or _OF_A_DEVICE.match(query)
    if needs_readings and not _has_readings(connection):
        logging.getLogger(__name__).warning(NO_READINGS, "This folder")
    if output_format == "table":
        yield from results.as_table(connection, result, shorten=sys.stdout.isatty())
    else:
        yield from (results.as_csv if output_format == "csv" else results.as_json)(connection, result)


def _interruptible(connection: "duckdb.DuckDBPyConnection", pieces: Iterator[str]) -> Iterator[str]:
    """DuckDB is deaf to Ctrl-C while it fetches streamed rows, so it works on another thread."""
    with ThreadPoolExecutor(1) as worker:
        while True:
            fetching = worker.submit(next, pieces, None)
            try:
                piece = fetching.result()
            except KeyboardInterrupt:
                while not wait([fetching], timeout=0.05).done:
                    connection.interrupt()
                raise
            if piece is None:
                return
            yield piece


def _print(pieces: Iterable[str]) -> None:
    to_terminal = sys.stdout.isatty()
    try:
        for piece in pieces:
            sys.stdout.buffer.write((piece.translate(_TERMINAL_SAFE) if to_terminal else piece).encode())
            sys.stdout.buffer.flush()
    except BrokenPipeError:
        # The reader has all that it wants. Python flushes once more at exit, and must find the stream open.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _explained(error: Exception, folder: Path) -> SpacefluidError:
    import duckdb

    # What follows a blank line repeats the query, or lists every overload of a function.
    cause = " ".join(str(error).split("\n\n")[0].split("\tCandidate functions")[0].split())
    if isinstance(error, duckdb.OutOfMemoryException):
        return SpacefluidError("The query needs more memory; begin it with, for example, SET memory_limit = '4GB';")
    if isinstance(error, duckdb.CatalogException):
        return InputError(f"{cause} (`spacefluid sql {folder}` lists the tables, views and macros.)")
    if isinstance(error, duckdb.OperationalError | duckdb.InternalError) or ".parquet" in cause:
        return SpacefluidError(cause)
    return InputError(cause)
