"""What consumers reach: the HTTP API beside `spacefluid sql`, and the copy in Postgres beside psql's COPY."""

import csv
import io
import json
import random
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from statistics import median

import httpx

from spacefluid.connectors.postgres.tables import CREATE

from .fleets import fleet
from .measuring import PROGRAM, Bench, measure, race, ratio
from .views import year

sys.path.append(str(Path(__file__).parents[1] / "tests"))

_QUESTIONS, _CLIENTS = 24, 8
_ROWS = "device_id, value, estimate, region_id"


def api(bench: Bench) -> None:
    plain = year(bench, "Full")
    packed = shutil.copytree(plain, bench.work / "year-packed")
    measure([PROGRAM, "compact", packed, "--pack-after", "0d"], bench.work)
    print("\n### The API on a year of 1,000 hourly devices: median milliseconds\n")
    print("| Folder | Question | API | `spacefluid sql` | Ratio |\n|---|---|--:|--:|--:|")
    for name, folder in (("Plain", plain), ("Packed", packed)):
        with _serving(folder) as client:
            _compare(bench, name, folder, client)


def _compare(bench: Bench, name: str, folder: Path, client: httpx.Client) -> None:
    span, chance = client.get("/v1/signals").json()["rows"][0], random.Random(0)
    first, last = (datetime.fromisoformat(span[end]) for end in ("first_tick", "last_tick"))
    devices = [row["device_id"] for row in client.get("/v1/devices").json()["rows"]]

    # No two questions are the same, or the server would answer from memory.
    def newest() -> tuple[str, dict[str, object], str]:
        query = f"""SELECT lat, lon, {_ROWS} FROM devices_at(newest_tick())
            LEFT JOIN (FROM reconstructed WHERE tick = newest_tick()) USING (device_id) ORDER BY device_id"""
        return "devices", {"at": (last + timedelta(seconds=chance.uniform(0, 3599))).isoformat()}, query

    def newest_again() -> tuple[str, dict[str, object], str]:
        return "devices", {}, newest()[2]

    def week() -> tuple[str, dict[str, object], str]:
        start = first + timedelta(hours=chance.randrange(max(1, (last - first) // timedelta(hours=1) - 167)))
        device, end = chance.choice(devices), start + timedelta(hours=167)
        query = f"""SELECT tick, {_ROWS} FROM reconstructed
            WHERE device_id = '{device}' AND tick BETWEEN '{start}' AND '{end}' ORDER BY tick"""
        return "values", {"device": device, "from": start.isoformat(), "to": end.isoformat()}, query

    def ask(route: str, arguments: dict[str, object], _: str) -> list[dict[str, object]]:
        return client.get(f"/v1/{route}", params=arguments).raise_for_status().json()["rows"]

    def in_sql(_: str, __: object, query: str) -> list[dict[str, str]]:
        printed = subprocess.check_output([PROGRAM, "sql", folder, query, "--format", "csv"], text=True)
        return list(csv.DictReader(io.StringIO(printed)))

    kinds = {"The newest tick, asked first": newest, "The newest tick, again": newest_again, "One device's week": week}
    for title, kind in kinds.items():
        ours, theirs = [], []
        for _ in range(bench.repeats):
            for question in [kind() for _ in range(_QUESTIONS // bench.repeats)]:
                rows = _timed(ours, ask, question)
            expected = _timed(theirs, in_sql, question)
            assert [row["estimate"] for row in rows] == [json.loads(row["estimate"] or "null") for row in expected]
        ours, theirs = median(ours), median(theirs)
        print(f"| {name} | {title} | {1000 * ours:.0f} | {1000 * theirs:.0f} | {ours / theirs:.3f} |", flush=True)
    with ThreadPoolExecutor(_CLIENTS) as clients:
        answers = list(clients.map(lambda question: ask(*question), [kind() for kind in (newest, week) * 40]))
    print(f"| {name} | {_CLIENTS} clients at once: {sum(map(bool, answers))} answers, no error | | | |", flush=True)


def _timed(seconds: list[float], ask: Callable[..., list], question: tuple) -> list:
    began = time.perf_counter()
    rows = ask(*question)
    seconds.append(time.perf_counter() - began)
    return rows


@contextmanager
def _serving(folder: Path) -> Iterator[httpx.Client]:
    from support.service import fetch, free_address, wait_until

    address = free_address()
    with subprocess.Popen([PROGRAM, "serve", folder, "--http", address], stderr=subprocess.DEVNULL) as server:
        try:
            wait_until(lambda: fetch(address, "/healthz")[0])
            with httpx.Client(base_url=f"http://{address}", trust_env=False, timeout=60) as client:
                yield client
        finally:
            server.terminate()


def postgres(bench: Bench) -> None:
    """psql fills only device_values, with the same indexes, from a file that is ready."""
    from support.postgres import Postgres, program

    made, rows = fleet(bench, 2000, bench.scaled(2000)), bench.work / "rows.csv"
    measure(made.replay(source := bench.work / "for-psql"), bench.work)
    query = (
        f"COPY (SELECT tick, 'value', {_ROWS} FROM reconstructed ORDER BY tick, device_id) TO '{rows}' (HEADER false)"
    )
    measure([PROGRAM, "sql", source / "out", query], bench.work)
    with Postgres("fsync=on") as server:

        def fresh() -> str:
            server.rows("DROP SCHEMA IF EXISTS spacefluid CASCADE; CREATE SCHEMA spacefluid")
            server.rows("CHECKPOINT")
            return server.url

        def by_psql(_: Path) -> list[object]:
            url = fresh()
            server.rows(f"SET search_path = spacefluid; {CREATE}")
            return [program("psql"), url, "-c", f"\\copy spacefluid.device_values FROM '{rows}' (FORMAT csv)"]

        contenders = {
            "`replay`": made.replay,
            "`replay --postgres`": lambda scratch: made.replay(scratch, "--postgres", fresh()),
            "psql's `\\copy`": by_psql,
        }
        _, ours, psql = race(bench, f"{made.size:,} readings into Postgres", contenders).values()
    ratio("The rate of `replay --postgres`, as a share of psql's", psql.time / ours.time)
