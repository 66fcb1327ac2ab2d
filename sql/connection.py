"""Opens a folder in DuckDB.

The views list their files anew in every query, so a connection follows a running service. A commit moves its files in
one by one and replaces progress.json last. The views therefore end at that file's `last_tick`, and never show a tick
whose assignments have arrived while its samples have not.
"""

import atexit
import logging
import os
import re
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from itertools import groupby
from pathlib import Path
from types import FrameType

import duckdb

from ..connectors.store.ages.packs import packs_of
from ..connectors.store.folder import Folder
from ..connectors.store.parquet import read_groups
from ..schemas.errors import InputError, SpacefluidError
from ..schemas.group import expanded
from ..schemas.tables import TIME
from ..schemas.times import from_iso, iso
from .lake import connect_to_lake, names_a_lake
from .rule import read_rule
from .script import build_script, literal, sources_in
from .statements import names_all_it_needs

# DuckDB takes a backslash in a pattern for a slash, and takes no path that is not UTF-8.
_UNREACHABLE = re.compile("[\\\\\ud800-\udfff]")
# A query's memory, past which it spills. Quantiles and lists cannot spill, so it grows with the folder's assignments.
_LEAST_MEMORY, _BYTES_PER_ROW, _MEMORY_PER_THREAD = 600 << 20, 64, 150 << 20
NO_READINGS = (
    "%s keeps only changes and no readings, so devices' values, errors and statistics are NULL. "
    "In reconstructed, use estimate in place of value."
)
# DuckDB passes over a folder that it cannot list, so each query asks first whether there is one by now.
_PROBLEM = "spacefluid_listing_problem(${path}, table_name)"
_GUARDED = {
    "table_folder": f"(table_name) AS if({_PROBLEM} = '', stored.folder() || '/' || table_name, error({_PROBLEM}))"
}


def connect(folder: str | os.PathLike[str]) -> duckdb.DuckDBPyConnection:
    """An in-memory connection with every view and macro. Each query sees the ticks published by then.

    It holds no lock. If a service merges or drops the very files that a query is reading, that query raises
    duckdb.IOException and can be run again; `snapshot` rules this out.
    """
    if names_a_lake(folder):
        return connect_to_lake(str(folder), partial(_connect, pinned=True))
    store = _open(folder)
    _warn_of_changes(store, sys._getframe(1))
    with _reading(store):
        return _connect(store, pinned=False)


@contextmanager
def snapshot(folder: str | os.PathLike[str], *, only_for: str | None = None) -> Iterator[duckdb.DuckDBPyConnection]:
    """Like `connect`, but all queries see the same ticks, and the folder's upkeep waits until the block ends.

    With the text of a query as `only_for`, it has only the signals, views and macros that this needs, and opens sooner.
    """
    if names_a_lake(folder):
        with connect(folder) as connection:
            yield connection
        return
    store = _open(folder)
    _warn_of_changes(store, sys._getframe(2))
    with _reading(store), _connect(store, pinned=True, query=only_for) as connection:
        yield connection


def pinned(folder: Path) -> duckdb.DuckDBPyConnection:
    """The connection of `snapshot`, for a caller that takes the lock itself."""
    return _connect(_open(folder), pinned=True)


def definitions(folder: str | os.PathLike[str]) -> str:
    """The SQL that gives any DuckDB session the views and macros of `connect`."""
    if names_a_lake(folder):
        raise InputError("The views over a lake need Python, so they have no definitions to print; give a folder.")
    store = _open(folder)
    for path in (store.path, expanded(folder).absolute()):
        if not _UNREACHABLE.search(str(path)):
            with _reading(store):
                return "\n".join(map(build_script, sources_in(store, path)))
    raise InputError(
        f"DuckDB cannot search {str(store.path)!a}, because that path has a backslash or is not UTF-8; "
        "give a symbolic link to the folder instead."
    )


def _open(folder: str | os.PathLike[str]) -> Folder:
    path = expanded(folder)
    if not Folder(path).signals():
        Folder(path).manifest()
    return Folder(path.resolve())


def _warn_of_changes(folder: Folder, caller: FrameType) -> None:
    """A filter on a NULL counts nothing, and a connection cannot tell which query will have one. Our own code knows."""
    if not caller.f_globals.get("__name__", "").startswith("spacefluid."):
        for source in sources_in(folder, folder.path):
            if source.folder.manifest().settings.get("store") == "changes":
                logging.getLogger(__name__).warning(NO_READINGS, source.folder.path)


@contextmanager
def _reading(folder: Folder) -> Iterator[None]:
    with ExitStack() as locks:
        for source in sources_in(folder, folder.path):
            locks.enter_context(source.folder.reading())
        yield


def _connect(folder: Folder, *, pinned: bool, query: str | None = None) -> duckdb.DuckDBPyConnection:
    path = _link_to(folder.path) if _UNREACHABLE.search(str(folder.path)) else folder.path
    query = query if query is not None and names_all_it_needs(query) else None
    sources = [
        source
        for source in sources_in(folder, path)
        if query is None or source.schema == "main" or source.schema.lower() in query.lower()
    ]
    scripts = [build_script(source, _constants(source.folder) if pinned else _GUARDED, query) for source in sources]
    # This also refuses a damaged progress.json in plain words.
    memory = max(_LEAST_MEMORY, _BYTES_PER_ROW * sum(source.folder.progress().assignments for source in sources))
    connection = duckdb.connect(
        config={
            "autoinstall_known_extensions": False,
            # Made only if a query spills. The default is the working directory, which may be read-only.
            "temp_directory": str(Path(tempfile.gettempdir(), f"spacefluid-{uuid.uuid4().hex}")),
        }
    )
    try:
        _limit(connection, memory)
        if not pinned:
            connection.create_function("spacefluid_listing_problem", _listing_problem)
        connection.execute("SET GLOBAL TimeZone = 'UTC'")
        for script in scripts:
            connection.execute(script)
        return connection
    except duckdb.Error as error:
        connection.close()
        raise InputError(f"The tables of {folder.path} cannot be opened: {str(error).splitlines()[0]}") from None


@cache
def _link_to(path: Path) -> Path:
    """A plain name for the folder, for as long as this process lives."""
    link = Path(tempfile.mkdtemp(prefix="spacefluid-"), "folder")
    link.symlink_to(path)
    atexit.register(shutil.rmtree, link.parent, ignore_errors=True)
    return link


def _limit(connection: duckdb.DuckDBPyConnection, memory: int) -> None:
    """Left alone, DuckDB takes most of the machine's memory before it spills to disk."""
    if memory < os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 4:
        ((threads,),) = connection.execute("SELECT current_setting('threads')").fetchall()
        connection.execute(
            f"SET memory_limit = '{memory}B'; SET threads = {min(threads, memory // _MEMORY_PER_THREAD)}"
        )


def _constants(folder: Folder) -> dict[str, str]:
    """For the macros that change as history grows. By these, DuckDB can also skip files and whole ages."""

    def time(text: str | None, otherwise: str) -> str:
        return f"{literal(iso(from_iso(text))) if text else otherwise}::TIMESTAMPTZ"

    progress, packs = folder.progress(), packs_of(folder)
    firsts = (next(alike) for _, alike in groupby(packs, lambda pack: pack.rounding))
    roundings = ", ".join(f"({time(iso(pack.first), '')}, '{pack.rounding!r}')" for pack in firsts)
    constants = {
        "tolerance": f"'{read_rule(folder).tolerance!r}'::DOUBLE",
        "packed_until": time(iso(packs[-1].last) if packs else None, "'-infinity'"),
        "kept_from": time(progress.dropped_before, "'-infinity'"),
        "roundings": f"[{roundings}]::STRUCT(since TIMESTAMPTZ, rounding DOUBLE)[]",
        "newest": time(progress.last_tick if folder.progress_file.exists() else _newest_stored(folder), "NULL"),
    }
    return {name: f"() AS {value}" for name, value in constants.items()}


def _newest_stored(folder: Folder) -> str | None:
    """Nothing is committed yet, or this is a copy of the tables alone. `ticks` is the last table of a commit."""
    groups = (group["tick"] for file in folder.files("ticks") for group in read_groups(file, ["tick"]))
    newest = max((tick for ticks in groups for tick in ticks.cast(TIME).drop_null().to_pylist()), default=None)
    return newest and newest.isoformat()


def _listing_problem(path: str, table: str) -> str:
    try:
        Folder(Path(path)).files(table)
    except SpacefluidError as error:
        return str(error)
    return ""
