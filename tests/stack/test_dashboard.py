"""Compose's profile `postgres` outside containers: its roles, its service's command, and each panel's SQL."""

import json
import re
import shlex
from datetime import timedelta
from pathlib import Path

import psycopg
import pytest
import yaml
from support.postgres import Postgres
from support.service import START, Topic, ids, reading

ROOT = Path(__file__).parents[2]
GRAFANA = ROOT / "deploy" / "grafana"
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
DASHBOARD = json.loads((GRAFANA / "dashboards" / "spacefluid.json").read_text())
SOURCE = yaml.safe_load((GRAFANA / "provisioning" / "datasources" / "spacefluid.yml").read_text())["datasources"][0]


def expanded(query, end):
    """Grafana's variables and macros, as its manual defines them for PostgreSQL."""
    for written, meant in {
        "${signal:sqlstring}": "'value'",
        "${device:sqlstring}": "'d001'",
        "$__timeGroupAlias(tick, $__interval)": 'floor(extract(epoch from tick)/2)*2 AS "time"',
        "$__timeFilter(tick)": f"tick BETWEEN '{START.isoformat()}' AND '{end.isoformat()}'",
        "$__timeTo()": f"'{end.isoformat()}'",
    }.items():
        query = query.replace(written, meant)
    assert "$" not in query
    return query


def test_the_profile_fills_every_panel(tmp_path, broker, topic, spacefluid):
    places = "".join(f"{name},48,{11 + number / 100}\n" for number, name in enumerate(ids(6)))
    (tmp_path / "fleet").mkdir()
    (tmp_path / "fleet" / "devices.csv").write_text(f"device_id,lat,lon\n{places}")
    times = [START + timedelta(seconds=2 * step) for step in range(5)]
    values = {(name, time): (60 if name < "d003" else 10) + step for step, time in enumerate(times) for name in ids(6)}
    Topic(broker.address, topic, 1).create().send(reading(*key, value) for key, value in values.items())
    service = SERVICES["service-to-postgres"]
    with Postgres() as server:
        server.rows(f"CREATE DATABASE {(database := SERVICES['postgres']['environment']['POSTGRES_DB'])}")
        with psycopg.connect(server.url, dbname=database) as owner:
            owner.execute((ROOT / "deploy" / "postgres.sql").read_text())
        here = {"kafka:9092": broker.address, " readings": f" {topic}", " /": f" {tmp_path}/"}
        here["postgres:5432"] = server.address
        command = re.sub("|".join(here), lambda found: here[found[0]], service["command"])
        spacefluid(*shlex.split(command), "--drain", env=service["environment"])

        login = f"{SOURCE['user']}:{SOURCE['secureJsonData']['password']}"
        url = f"postgresql://{login}@{here[SOURCE['url']]}/{SOURCE['jsonData']['database']}"
        with psycopg.connect(url, autocommit=True) as grafana:

            def ask(query):
                return grafana.execute(expanded(query, times[3])).fetchall()

            panels = {panel["title"]: ask(panel["targets"][0]["rawSql"]) for panel in DASHBOARD["panels"]}
            choices = [ask(each["query"]) for each in DASHBOARD["templating"]["list"] if each["type"] == "query"]
            with pytest.raises(psycopg.errors.InsufficientPrivilege):
                grafana.execute("DELETE FROM spacefluid.ticks")

    assert choices == [[("value",)], [(name,) for name in ids(6)]]
    assert sorted(row[:4] for row in panels.pop("Map"))[2:4] == [("d002", 48, 11.02, 63), ("d003", 48, 11.03, 13)]
    assert [row[1] for row in panels.pop("Device $device")] == [60, 61, 62, 63]
    assert [row[1:] for row in panels.pop("Regions")] == [(2, 6)] * 4
    assert [row[1] for row in panels.pop("Largest regions")] == [3, 3]
    assert [row[1:] for row in panels.pop("Episodes")] == [("above", times[0], times[3], 3, 63)]
    [(behind,)], lags = panels.pop("Behind by"), panels.pop("The service's lag")
    assert len(lags) == 4 and -2 <= behind - lags[-1][1] < 120
    assert not panels


def test_grafana_is_pointed_at_the_files_that_are_mounted():
    mounts = {volume.split(":")[1]: ROOT / volume.split(":")[0] for volume in SERVICES["grafana"]["volumes"]}
    [provider] = yaml.safe_load((mounts["/etc/grafana/provisioning"] / "dashboards/spacefluid.yml").read_text())[
        "providers"
    ]
    home = Path(SERVICES["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"])
    assert str(home.parent) == provider["options"]["path"] and (mounts[str(home.parent)] / home.name).is_file()
    assert {panel["datasource"]["type"] for panel in DASHBOARD["panels"]} == {SOURCE["type"]}
