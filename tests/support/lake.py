"""Iceberg catalogs for tests, and their tables as pyiceberg alone reads them."""

import os
from datetime import timedelta

import pyarrow as pa
from support.service import START, rows

from spacefluid.connectors.store.commits import Commits
from spacefluid.schemas.tables import SAMPLES, TICKS

TABLES = ("assignments", "samples", "ticks", "devices", "links", "rejects", "late_readings")


def describe_catalog(monkeypatch, name, **properties):
    """As a user would, in variables. A dot in a property's name is written __."""
    for variable in [variable for variable in os.environ if variable.startswith("PYICEBERG_")]:
        monkeypatch.delenv(variable)
    for key, value in properties.items():
        monkeypatch.setenv(f"PYICEBERG_CATALOG__{name}__{key}".upper(), str(value))


def commit(folder, number, value=1.0, **more):
    """One more tick, `number` days on."""
    tick = START + timedelta(number)
    samples = pa.Table.from_pylist([{"tick": tick, "region_id": "r", "value": value}], SAMPLES)
    commits = Commits(folder, 100 + number)
    commits.add({"samples": samples, "ticks": pa.Table.from_pylist([{"tick": tick}], TICKS), **more})
    commits.publish(commits.stage(folder.progress().model_copy(update={"last_tick": tick.isoformat()})))


def open_catalog(name):
    from pyiceberg.catalog import load_catalog
    from pyiceberg.utils.config import Config

    return load_catalog(name, **Config().get_catalog_config(name))


def lake_rows(target, table):
    catalog, _, namespace = target.partition(".")
    return _sorted(open_catalog(catalog).load_table(f"{namespace}.{table}").scan().to_arrow().to_pylist())


def assert_lake_equals(target, folder, tables=TABLES):
    assert rows(folder, "ticks")
    for table in tables:
        assert lake_rows(target, table) == _sorted(rows(folder, table)), f"{table} differs"


def _sorted(found):
    # By name, since a column that came later stands last in the lake.
    return sorted(found, key=lambda row: [(cell is None, cell) for _, cell in sorted(row.items())])
