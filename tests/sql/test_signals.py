"""A folder of signals under `sql` and `check`."""

import duckdb
import pytest
from support.history import History, folder_of_signals, rewrite

from spacefluid.sql import connect, definitions, snapshot
from spacefluid.sql.script import read_script

pytestmark = pytest.mark.slow

SIGNALS = {"pm2.5": {}, "temp": {"store": "changes", "tolerance": 1.0, "tick": "2h"}}


@pytest.fixture(scope="module")
def weather(tmp_path_factory):
    # Nothing in a path may be taken for a name of ours.
    folder = folder_of_signals(tmp_path_factory.mktemp("signals") / "stored. FROM ticks main.")
    for level, (name, settings) in enumerate(SIGNALS.items()):
        history = History(folder / name, **settings)
        history.fleet(0, {"a": {"x": 0.0, "y": 0.0}, "b": {"x": 2.0, "y": 0.0}}, "a-b")
        history.tick(0, {"a": 10 * level, "b": 10 * level + 0.5})
    return folder


def test_signals_can_be_joined(weather):
    query = """SELECT device_id, p.estimate, t.estimate, "pm2.5".tolerance(), temp_.tolerance()
        FROM "pm2.5".reconstructed p JOIN temp_.reconstructed t USING (tick, device_id) ORDER BY 1"""
    with snapshot(weather) as pinned:
        for database in (pinned, connect(weather).cursor(), duckdb.connect().execute(definitions(weather))):
            assert database.execute(query).fetchall() == [("a", 0, 10, 10, 1), ("b", 0, 10, 10, 1)]


def test_each_view_and_macro_answers_as_in_the_signals_own_folder(weather):
    def answer(database, query):
        try:
            return database.execute(query).fetchall()
        except duckdb.InvalidInputException as error:
            return str(error)

    with snapshot(weather) as together:
        listed = [name for name, *_ in together.execute(read_script("contents")).fetchall()]
        expected = []
        for name, prefix in (("pm2.5", '"pm2.5".'), ("temp", "temp_.")):
            with snapshot(weather / name) as alone:
                for source, kind, _ in alone.execute(read_script("contents")).fetchall():
                    expected.append(prefix + source)
                    call = source.replace("(device,", "('b',").replace("time)", "'2024-03-01')")
                    call = call.replace("(first, last)", "(NULL, NULL)")
                    query = "SELECT {}" if kind == "macro" else "FROM {} ORDER BY ALL"
                    assert answer(together, query.format(prefix + call)) == answer(alone, query.format(call)), source
    assert listed == expected


def test_check_goes_through_all_signals(spacefluid, tmp_path):
    for name in ("no2", "o3"):
        history = History(folder_of_signals(tmp_path) / name)
        history.fleet(0, "a b", "a-b")
        history.tick(0, {"a": 1, "b": 2})
    assert [line[:22] for line in spacefluid("check", tmp_path).stdout.splitlines()] == [
        "no2: The promise holds",
        "o3: The promise holds ",
    ]
    rewrite(tmp_path / "no2", "assignments", lambda rows: rows[1].update(value=99.0))
    done = spacefluid("check", tmp_path, check=False)
    assert (done.returncode, "no2: Broken" in done.stdout, "o3: The promise holds" in done.stdout) == (1, True, True)
    assert "no2 breaks the promise" in done.stderr
