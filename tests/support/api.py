"""The API of a folder, served in the test's own process, and the SQL that it must agree with."""

import threading
from contextlib import contextmanager
from datetime import date, datetime

import httpx

from spacefluid.sql import snapshot
from spacefluid.viewer import MapServer


class Api(httpx.Client):
    def page(self, route, **arguments):
        """`start` and `end` stand for `from` and `to`."""
        response = self.ask(route, **arguments)
        assert response.status_code == 200, response.text
        return response.json()

    def ask(self, route, headers=None, **arguments):
        names = {"start": "from", "end": "to"}
        query = {names.get(name, name): value for name, value in arguments.items()}
        return self.get(f"/v1/{route}", params=query, headers=headers)

    def pages(self, route, **arguments):
        yield (page := self.page(route, **arguments))
        while page["next"]:
            yield (page := self.get(page["next"]).raise_for_status().json())

    def rows(self, route, **arguments):
        return [row for page in self.pages(route, **arguments) for row in page["rows"]]


@contextmanager
def serving_api(folder, **options):
    with MapServer(folder, "127.0.0.1", 0, **options) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        try:
            with Api(base_url=server.url, trust_env=False, timeout=120) as client:
                yield client
        finally:
            server.shutdown()


def sql_rows(folder, *queries):
    """As JSON has them. For several queries, a list for each."""
    with snapshot(folder) as database:
        found = [list(map(as_json, database.sql(query).to_arrow_table().to_pylist())) for query in queries]
    return found if len(queries) > 1 else found[0]


def as_json(row):
    def cell(value):
        if isinstance(value, datetime):
            return value.isoformat().replace("+00:00", "Z")
        return value.isoformat() if isinstance(value, date) else value

    return {name: cell(value) for name, value in row.items()}


def assert_same(found, expected):
    """In the columns that are expected, and with sums taken in any order."""
    assert len(found) == len(expected) > 0
    for row, other in zip(found, expected, strict=True):
        for name, cell in other.items():
            assert row[name] == cell or (isinstance(cell, float) and abs(row[name] - cell) < 1e-9), (name, row, other)
