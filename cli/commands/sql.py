"""`spacefluid sql`: questions to an output folder."""

import os
import sys
from collections.abc import Iterable, Iterator
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from ...schemas.errors import InputError, SpacefluidError

if TYPE_CHECKING:
    import duckdb

Format = Literal["table", "csv", "json"]

# The same escapes suit JSON, where these characters can only stand inside strings.
_TERMINAL_SAFE = {code: f"\\u{code:04x}" for code in (*range(10), *range(11, 32), *range(127, 160))}


def sql(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a replay or a run.")],
    query: Annotated[
        str | None, typer.Argument(metavar="[QUERY]", help="DuckDB SQL, or - to read it from standard input.")
    ] = None,
    output_format: Annotated[Format, typer.Option("--format", help="How rows are printed.")] = "table",
    definitions: Annotated[
        bool, typer.Option("--definitions", help="Print the SQL that defines the views, for the DuckDB shell.")
    ] = False,
) -> None:
    """Query a folder's tables and views. With no query, list them."""
    import duckdb

    from ... import sql as database

    if definitions:
        if query is not None:
            raise InputError("--definitions prints the views and runs no query; give one or the other.")
        _print([database.definitions(folder)])
        return
    if query is None:
        query = files(database).joinpath("contents.sql").read_text("utf-8")
    try:
        query = (sys.stdin.buffer.read() if query == "-" else os.fsencode(query)).decode("utf-8-sig")
    except UnicodeDecodeError:
        raise InputError("The query is not UTF-8 text.") from None
    with database.snapshot(folder) as connection:
        try:
            _print(_answer(connection, query, output_format))
        except duckdb.Error as error:
            raise _explained(error, folder) from None
        except RuntimeError as error:
            if isinstance(error.__cause__, KeyboardInterrupt) or "interrupted" in str(error):
                connection.interrupt()
                raise typer.Exit(130) from None
            raise


def _answer(connection: "duckdb.DuckDBPyConnection", query: str, output_format: Format) -> Iterator[str]:
    """Runs every statement, and gives the last one's rows."""
    import duckdb

    from .. import results

    statements = connection.extract_statements(query)
    if not statements:
        raise InputError("The query is empty; leave it out to list the tables and views.")
    connection.execute("SET enable_progress_bar = false")
    for statement in statements[:-1]:
        connection.execute(statement).fetchall()
    if statements[-1].type == duckdb.StatementType.EXPLAIN and output_format == "table":
        yield from (plan + "\n" for _, plan in connection.execute(statements[-1]).fetchall())
    elif (result := connection.sql(statements[-1])) is None:
        return
    elif output_format == "table":
        yield from results.as_table(connection, result, shorten=sys.stdout.isatty())
    else:
        yield from (results.as_csv if output_format == "csv" else results.as_json)(connection, result)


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
    if isinstance(error, duckdb.CatalogException):
        return InputError(f"{cause} (`spacefluid sql {folder}` lists the tables, views and macros.)")
    if isinstance(error, duckdb.OperationalError | duckdb.InternalError) or ".parquet" in cause:
        return SpacefluidError(cause)
    return InputError(cause)
