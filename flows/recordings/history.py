"""The readings that a folder keeps, used or late, with its fleet as it was in each tick."""

import hashlib
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa

from ...connectors.files.readings import read_readings
from ...connectors.store.fleets import Fleets
from ...connectors.store.folder import Folder, remove
from ...connectors.store.parquet import write_groups
from ...connectors.store.replacement import finish_if_abandoned
from ...sampler.fleet.lookup import IdIndex
from ...sampler.fleet.places import coordinate_columns
from ...sampler.fleet.topology import Topology, build_topology, sorted_devices
from ...sampler.moving.linking import places_in, with_places
from ...sampler.rules.checks import check_rule
from ...sampler.tiles.seating import without_tiles
from ...sampler.time.grid import TickGrid
from ...sampler.time.quorum import NO_TIME
from ...schemas.errors import InputError, unreadable
from ...schemas.inputs import InputSettings
from ...schemas.sampling import TopologySettings
from ...schemas.settings import ReplaySettings
from ...sql import snapshot
from ...sql.rule import read_rule
from ..cluster.context import ProcessContext
from ..fleets.files import link_devices, read_topology
from ..items import Schedule
from ..runtime.background import in_background
from .files import describe_fleet, require_files
from .recording import Watcher
from .spooling import Spooling
from .stored_values import StoredValues

_EDITS = "SELECT epoch_us(from_tick) FROM devices UNION SELECT epoch_us(from_tick) FROM links ORDER BY 1"
_IN_FORCE = "NOT removed AND epoch_us(from_tick) <= $1 AND (to_tick IS NULL OR epoch_us(to_tick) > $1)"
_LAST_ROWS = """SELECT * EXCLUDE (from_tick, to_tick, removed) FROM devices WHERE NOT removed
QUALIFY from_tick = max(from_tick) OVER (PARTITION BY device_id)"""
_OPENING_ROWS = "FROM devices_at((SELECT min(tick) FROM ticks))"

_log = logging.getLogger(__name__)


class History:
    def __init__(self, folder: Folder, settings: ReplaySettings) -> None:
        self._folder, self._settings = folder, settings
        finish_if_abandoned(folder)
        self._manifest, self._progress = folder.manifest(), folder.progress()
        require_files(settings.devices, settings.links)
        if not read_rule(folder).has_readings:
            raise InputError(f"{folder.path} was made with --store changes, which keeps no readings to replay.")
        if not self._progress.ticks:
            raise InputError(f"{folder.path} has no ticks yet, and so no readings to replay.")
        self._values = StoredValues(folder, settings)

    def describe(self) -> dict[str, Any]:
        """Merging changes a folder's files but not its rows, so it is known by its origin and its counts."""
        told = self._manifest.model_dump_json(include={"source"}) + self._progress.model_dump_json()
        readings = ["sha256:" + hashlib.sha256(told.encode()).hexdigest()]
        return {"kind": "folder", "readings": readings} | describe_fleet(self._settings)

    def prepare(self, signals: Sequence[ProcessContext], watcher: Watcher) -> None:
        self._warn_of_gaps()
        (process,), settings, stored = signals, self._settings, self._manifest.settings
        fleets, copy = process.plan.fleet.given, process.folder.state / "readings.parquet"
        schedule = watcher.awaited(in_background(self._copy, copy, fleets, watcher))
        spool = Spooling(process, fleets.__getitem__, schedule)
        # The stored values have passed the folder's own checks, and were scaled, averaged or rounded after that.
        before = InputSettings(valid=stored.get("valid"), missing=stored.get("missing", ()))
        checks = InputSettings(
            valid=None if settings.valid == before.valid else settings.valid,
            missing=tuple(sentinel for sentinel in settings.missing if sentinel not in before.missing),
            positions=settings.positions if self._with_tracks else "fixed",
        )
        for decoded in read_readings([copy], checks, watcher.on_progress):
            spool.add(decoded)
        spool.seal()
        remove(copy)

    @property
    def _with_tracks(self) -> bool:
        """Whether the stored places go back into the readings that they came from."""
        return self._settings.moves and self._manifest.settings.get("positions") == "latest"

    def _warn_of_gaps(self) -> None:
        progress, path = self._progress, self._folder.path
        if untyped := progress.rejected.get("late", 0) - progress.late_readings:
            said = "%s late readings of %s are left out: format 1 kept them only as payloads, in `rejects`."
            _log.warning(said, f"{untyped:,}", path)
        if progress.open:
            _log.warning("%s readings of %s are left out: their ticks are still open.", f"{progress.open:,}", path)
        for warning in self._values.warnings():
            _log.warning("%s", warning)

    def _copy(self, target: Path, fleets: Fleets, watcher: Watcher) -> Schedule:
        """Of one moment, and quickly, since the folder's upkeep waits meanwhile."""
        revisions: dict[int, int] = {}

        def parts(rows: pa.RecordBatchReader) -> Iterator[pa.Table]:
            for batch in rows:
                # A stop waits at the fence, so it must cut the copy short.
                watcher.heed()
                yield pa.Table.from_batches([batch])

        try:
            with snapshot(self._folder.path) as database:
                for start, topology in self._fleets(database):
                    with watcher.fence.writing():
                        revisions[start] = fleets.offer(topology).revision
                rows = database.sql(self._readings_query(database)).to_arrow_reader()
                with watcher.fence.writing():
                    write_groups(target, "readings", rows.schema, parts(rows), by_series=False)
        except (duckdb.Error, pa.ArrowException) as error:
            raise unreadable(self._folder.path, error) from None
        return tuple(revisions.items())

    def _readings_query(self, database: duckdb.DuckDBPyConnection) -> str:
        if not self._with_tracks:
            return self._values.query()
        first, second = coordinate_columns(database.sql("FROM devices LIMIT 0").to_arrow_table()) or ("x", "y")
        return (
            f"SELECT r.device_id, r.time, r.value, d.{first}, d.{second} "
            f"FROM (SELECT *, row_number() OVER () AS turn FROM ({self._values.query()})) r "
            "ASOF LEFT JOIN devices d ON r.device_id = d.device_id AND r.time >= d.from_tick"
            + " ORDER BY turn"
            * self._settings.needs_order
        )

    def _fleets(self, database: duckdb.DuckDBPyConnection) -> Iterator[tuple[int, Topology]]:
        """Each with the tick from which it holds. The first also holds for late readings from before it."""
        settings, grid = self._settings, TickGrid.of(self._settings)
        if settings.devices:
            yield NO_TIME, read_topology(settings)
            return
        if self._with_tracks:
            # A device table placed its devices before they reported, and tiles were cut by those places.
            devices = without_tiles(database.sql(_LAST_ROWS).to_arrow_table())
            opening = database.sql(_OPENING_ROWS).to_arrow_table()
            rows = IdIndex(opening["device_id"].combine_chunks()).find(devices["device_id"].combine_chunks())
            places = np.concatenate([places_in(opening), np.full((1, 2), np.nan)])[rows]
            axes = coordinate_columns(devices) or ("x", "y")
            yield NO_TIME, link_devices(with_places(devices, axes, places), settings)
            return
        for number, (edit,) in enumerate(database.execute(_EDITS).fetchall()):
            query = f"SELECT * EXCLUDE (from_tick, to_tick, removed) FROM devices WHERE {_IN_FORCE}"
            devices = sorted_devices(without_tiles(database.sql(query, params=[edit]).to_arrow_table()))
            links = database.sql(f"SELECT a, b FROM links WHERE {_IN_FORCE}", params=[edit]).to_arrow_table()
            topology = (
                link_devices(devices, settings) if settings.links or settings.moves else self._linked(devices, links)
            )
            yield grid.start(edit) if number else NO_TIME, topology

    def _linked(self, devices: pa.Table, links: pa.Table) -> Topology:
        """As stored, unless a setting of the links has changed."""
        index = IdIndex(devices["device_id"].combine_chunks())
        topology = Topology.from_pairs(devices, *(index.find(links[end].combine_chunks()) for end in "ab"))
        names = TopologySettings.model_fields.keys() & self._manifest.settings.keys()
        before = TopologySettings(**{name: self._manifest.settings[name] for name in names})
        if any(getattr(before, name) != getattr(self._settings, name) for name in TopologySettings.model_fields):
            topology = build_topology(devices, None if _was_derived(topology, before) else links, self._settings)
        check_rule(topology, self._settings)
        return topology


def _was_derived(topology: Topology, settings: TopologySettings) -> bool:
    """Whether the links came from positions, and not from a link table."""
    if topology.places is None or len(topology.places.missing()):
        return False
    return all(map(np.array_equal, build_topology(topology.devices, None, settings).pairs(), topology.pairs()))
