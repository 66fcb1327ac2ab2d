"""A connection that has only what one query needs."""

import pytest
from support.history import History, folder_of_signals
from support.replays import command

from spacefluid.schemas import InputError
from spacefluid.sql import snapshot
from spacefluid.sql.script import read_script

DEFINED = "SELECT DISTINCT schema_name FROM duckdb_views() WHERE NOT internal ORDER BY ALL"


@pytest.fixture(scope="module")
def signals(tmp_path_factory):
    root = folder_of_signals(tmp_path_factory.mktemp("odd;\n-- path"))
    for name, store in (("pm2.5", "full"), ("wind", "changes")):
        history = History(root / name, store=store)
        history.fleet(0, "a b", "a-b")
        history.tick(0, {"a": 1, "b": 2})
    return root


def test_other_signals_are_not_defined(signals):
    with snapshot(signals, only_for=(query := 'SELECT count(*) FROM "PM2.5".Reconstructed')) as database:
        assert database.execute(query).fetchall() == [(2,)]
        assert database.execute(DEFINED).fetchall() == [("pm2.5",), ("stored:pm2.5",)]


@pytest.mark.slow
def test_each_view_and_macro_finds_all_that_it_uses(signals):
    with snapshot(signals) as whole:
        listed = whole.execute(read_script("contents")).fetchall()
    for name, kind, _ in listed:
        called = name.replace("time", "NULL") if "(" in name else name
        called = called.replace("(device,", "('a',").replace("(first, last)", "(NULL, NULL)")
        query = f"DESCRIBE {'SELECT' if kind == 'macro' else 'FROM'} {called}"
        if name.startswith("wind") and "(" in name:
            continue
        with snapshot(signals, only_for=query) as database:
            assert database.execute(query).fetchall(), name


def test_a_wrong_name_still_gets_a_suggestion(signals):
    with pytest.raises(InputError, match="tick_metrics"):
        command("sql", signals / "wind", "FROM tick_metric")
