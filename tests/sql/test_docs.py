"""The cookbook's answers, and that the reference leaves nothing out."""

import re
from datetime import timedelta
from pathlib import Path

import pytest
from support.history import START, History

from spacefluid.schemas.tables import REASONS
from spacefluid.sql import connect, snapshot
from spacefluid.sql.audit import PROMISES
from spacefluid.sql.script import read_script

DOCS = Path(__file__).parents[2] / "docs"
QUERIES = re.findall(r"```sql\n(.*?)```", (DOCS / "cookbook.md").read_text(), re.DOTALL)
HOUR = timedelta(hours=1)

# The first columns of each query's rows.
ANSWERS = [
    [(90, 1), (20, 2), (1, 2)],
    [(START.date(), round(100 * (1 - 11 / 29), 1))],
    [(START + HOUR, "a", 1, 1, 0, "a")],
    [("hot", "reads high", 88.25)],
    [("mute", None), ("quiet", START + 3 * HOUR)],
    [("b", "a"), ("d", "c"), ("quiet", "a")],
    [(START + 4 * HOUR, 1, 20.0), *((START + step * HOUR, 1, 16.7) for step in range(4))],
    [("hot", START, START + 4 * HOUR, 5), ("c", START + 4 * HOUR, START + 4 * HOUR, 1)],
    [(START + 4 * HOUR, "a", 5, 2)],
    [("late", 2), ("missing", 1)],
    [("hot", 90, 5), ("c", 4.8, 5), ("d", 4.8, 5)],
    [("mute", 2, timedelta(minutes=1))],
]


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    history = History(tmp_path_factory.mktemp("cookbook"))
    history.fleet(0, "a b c d hot mute quiet", "a-b b-c c-d a-hot b-hot a-quiet")
    for step in range(4):
        history.tick(step, {"a": 1, "b": 2.5, "c": 3, "d": 5, "quiet": 4}, {"hot": 90})
    history.tick(4, {"a": 1, "b": 2.5}, {"c": 20, "d": 22}, {"hot": 90})
    for step in range(2):
        history.late("mute", history.time(step), 3)
    history.reject("missing")
    with snapshot(history.path) as connection:
        yield connection


@pytest.mark.parametrize(("query", "answer"), list(zip(QUERIES, ANSWERS, strict=True)), ids=range(1, 13))
def test_cookbook(database, query, answer, tmp_path):
    assert [row[: len(answer[0])] for row in database.execute(query).fetchall()] == answer
    with snapshot(History(tmp_path).path) as empty:
        assert empty.execute(query).fetchall() == []


@pytest.mark.parametrize("settings", [{}, {"store": "changes", "offsets": True, "hold": True}])
def test_the_reference_names_every_view_column_macro_and_reason(tmp_path, settings):
    database = connect(History(tmp_path, **settings).path)
    reference = (DOCS / "tables.md").read_text()
    for name, kind, description in database.execute(read_script("contents")).fetchall():
        assert description
        if "macro" in kind:
            assert f"{name}`" in reference
            continue
        section = re.search(rf"^### [\w ]*\b{name}\b.*?(?=^##)", reference, re.DOTALL | re.MULTILINE)[0]
        columns = {column for column, *_ in database.execute(f"DESCRIBE {name}").fetchall()}
        if name == "current_regions":
            columns -= {column for column, *_ in database.execute("DESCRIBE samples").fetchall()}
        assert {column for column in columns if f"`{column}`" not in section} == set(), name
    assert [word for word in (*REASONS, *PROMISES) if f"| `{word}` |" not in reference] == []
