"""What consumers reach: the HTTP API beside `spacefluid sql`, and the copy in Postgres beside psql's COPY."""

import json
import os
import random
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import datetime, timedelta
from functools import partial
from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import Any

import httpx

from spacefluid.connectors.postgres.tables import CREATE

from .fleets import fleet
from .measuring import PROGRAM, Bench, Runs, measure, race, ratio
from .views import year

sys.path.append(str(Path(__file__).parents[1] / "tests"))

_QUESTIONS_A_TURN, _CLIENTS = 8, 8
_ROWS = "device_id, value, estimate, region_id"


# A route, its arguments, and the SQL for the same rows.
Question = tuple[str, dict[str, Any], str]


def api(bench: Bench) -> None:
    plain, packed = year(bench, "Full"), bench.work / "year-packed"
    measure([PROGRAM, "compact", shutil.copytree(plain, packed), "--pack-after", "0d"], bench.work)
    compare(bench, {"Plain": plain, "Packed": packed})


def compare(bench: Bench, folders: dict[str, Path]) -> None:
    print("\n### The API on a year of 1,000 hourly devices, against `spacefluid sql`\n")
    print("| Folder | Question | Median ms | Ratio | CPU ms | Ratio |\n|---|---|--:|--:|--:|--:|")
    for name, folder in folders.items():
        with _serving(folder) as (client, server):
            for title, kind in (kinds := _kinds(client)).items():
                print(f"| {name} | {title} | {_side_by_side(bench, folder, client, server, kind)} |", flush=True)
            with ThreadPoolExecutor(_CLIENTS) as clients:
                answers = list(clients.map(partial(_ask, client), [kind() for kind in [*kinds.values()] * 16]))
            print(f"| {name} | {_CLIENTS} clients at once: {sum(map(bool, answers))} answers, no error | | | | |")


def _kinds(client: httpx.Client) -> dict[str, Callable[[], Question]]:
    """No two questions are the same, or the server would remember the answer."""
    span, chance, hour = client.get("/v1/signals").json()["rows"][0], random.Random(0), timedelta(hours=1)
    first, last = (datetime.fromisoformat(span[end]) for end in ("first_tick", "last_tick"))
    devices = [row["device_id"] for row in client.get("/v1/devices").json()["rows"]]

    def tick(start: datetime) -> Question:
        query = f"""SELECT lat, lon, {_ROWS} FROM devices_at('{start}')
            LEFT JOIN (FROM reconstructed WHERE tick = '{start}') USING (device_id) ORDER BY device_id"""
        return "devices", {"at": (start + chance.random() * hour).isoformat()}, query

    def earlier() -> datetime:
        return first + chance.randrange(max(1, (last - first) // hour - 167)) * hour

    def week() -> Question:
        device, start = chance.choice(devices), earlier()
        query = f"""SELECT tick, {_ROWS} FROM reconstructed
            WHERE device_id = '{device}' AND tick BETWEEN '{start}' AND '{(end := start + 167 * hour)}' ORDER BY tick"""
        return "values", {"device": device, "from": start.isoformat(), "to": end.isoformat()}, query

    return {"The newest tick": lambda: tick(last), "One device's week": week, "A past tick": lambda: tick(earlier())}


def _side_by_side(bench: Bench, folder: Path, client: httpx.Client, server: int, kind: Callable[[], Question]) -> str:
    ours, theirs, cpu = [], Runs([]), _cpu(server)
    for _ in range(bench.repeats):
        for question in [kind() for _ in range(_QUESTIONS_A_TURN)]:
            began = time.perf_counter()
            rows = _ask(client, question)
            ours.append(time.perf_counter() - began)
        query = f"COPY ({question[2]}) TO '{(file := bench.work / 'answer.json')}'"
        theirs.usages.append(measure([PROGRAM, "sql", folder, query], bench.work))
        assert [row["estimate"] for row in rows] == [json.loads(line)["estimate"] for line in file.open()]
    pairs = (median(ours), theirs.time), ((_cpu(server) - cpu) / len(ours), theirs.cpu)
    return " | ".join(f"{1000 * api:,.0f} of {1000 * sql:,.0f} | {api / sql:.3f}" for api, sql in pairs)


def _ask(client: httpx.Client, question: Question) -> list[dict[str, Any]]:
    response = client.get(f"/v1/{question[0]}", params=question[1])
    assert response.is_success, response.text
    return response.json()["rows"]


def _cpu(process: int) -> float:
    """The seconds of a running process, and of its children that have ended."""
    counts = Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[11:15]
    return sum(map(int, counts)) / os.sysconf("SC_CLK_TCK")


@contextmanager
def _serving(folder: Path) -> Iterator[tuple[httpx.Client, int]]:
    from support.service import fetch, free_address, wait_until

    address = free_address()
    with subprocess.Popen([PROGRAM, "serve", folder, "--http", address], stderr=subprocess.DEVNULL) as server:
        try:
            wait_until(lambda: fetch(address, "/healthz")[0])
            with httpx.Client(base_url=f"http://{address}", trust_env=False, timeout=120) as client:
                yield client, server.pid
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
        marks: list[float] = []

        def fresh() -> str:
            server.rows("DROP SCHEMA IF EXISTS spacefluid CASCADE; CREATE SCHEMA spacefluid")
            server.rows("CHECKPOINT")
            marks.append(_cpu(server.process.pid))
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
        fresh()
    ratio("The rate of `replay --postgres`, as a share of psql's", psql.time / ours.time)
    serving = [after - before for before, after in pairwise(marks)]
    for_ours, for_psql = median(serving[::2]), median(serving[1::2])
    print(f"- The server's CPU seconds: {for_ours:.1f} for `replay --postgres`, and {for_psql:.1f} for psql")
    ratio("The same share, by the CPU seconds of client and server", (psql.cpu + for_psql) / (ours.cpu + for_ours))
