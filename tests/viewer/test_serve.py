import http.client
import json
import shutil
import socket
from contextlib import ExitStack
from urllib.parse import quote, urlsplit

import pytest
from playwright.sync_api import expect
from support.browser import number, running, serving, visiting
from support.history import History
from support.service import Service, Topic, ids, rows, waves, write_devices

from spacefluid.schemas.times import micros
from spacefluid.viewer import live

PAIR = {"a": {"x": 0.0, "y": 0.0}, "b": {"x": 1.0, "y": 0.0}}


def request(server, route, method="GET", **headers):
    connection = http.client.HTTPConnection(*server.server_address)
    connection.request(method, route, headers=headers)
    response = connection.getresponse()
    return response.status, response.read().decode()


def answer(server, route):
    status, body = request(server, route)
    assert status == 200, body
    return json.loads(body)


def shows(tab, time):
    expect(tab.page.locator("#now")).to_have_attribute("datetime", time, timeout=90_000)
    return tab.settle()


@pytest.fixture
def history(tmp_path):
    made = History(tmp_path / "out")
    made.fleet(0, PAIR, "a-b")
    made.tick(0, {"a": 1, "b": 2})
    return made


def test_the_page_follows_a_running_service_from_before_its_start(browser, broker, topic, tmp_path):
    readings, out = Topic(broker.address, topic, partitions=1).create(), tmp_path / "out"
    devices = write_devices(tmp_path / "devices.csv", ids(12))
    with serving(out) as address, visiting(browser, address) as tab, Service(readings, devices, out) as service:
        assert "not there yet" in tab.text("#empty")
        assert not out.exists()
        tab.page.evaluate("window.neverReloaded = true")
        service.start("--grace", "0s")
        readings.send(waves(ids(12), range(3)))
        shows(tab, "2024-03-01T23:31:00Z").find("d007")
        readings.send(waves(ids(12), [3]))
        shows(tab, "2024-03-01T23:32:00Z")
        newest = [row for row in rows(out, "assignments") if row["device_id"] == "d007"][-1]
        assert number(tab.facts("#facts")["Reading"]) == pytest.approx(newest["value"], abs=0.01)

        # Someone who looks at an earlier tick is left there.
        tab.slide(0)
        readings.send(waves(ids(12), [4]))
        expect(tab.page.locator("#position")).to_have_text("Tick 1 of 4", timeout=90_000)
        tab.page.click("#follow")
        shows(tab, "2024-03-01T23:33:00Z")
        assert tab.page.evaluate("window.neverReloaded")


def test_the_page_follows_a_new_fleet_and_an_overwritten_folder(browser, history):
    with running(history.path) as server, visiting(browser, server.url) as tab:
        history.fleet(1, {"c": {"x": 2.0, "y": 0.0, "floor": 3}})
        history.tick(1, {"a": 1, "b": 2}, {"c": 70})
        assert shows(tab, "2024-03-01T01:00:00Z").find("c").facts("#facts")["Reading"] == "70"
        other = History(history.path.with_name("other"), start=history.time(-48))
        other.fleet(0, PAIR)
        other.tick(0, {"b": 5})
        history.path.rename(history.path.with_name("old"))
        other.path.rename(history.path)
        assert shows(tab, "2024-02-28T00:00:00Z").text("#device-count") == "1"
        # A request that was under way during the swap may have failed.
        tab.faults[:] = [fault for fault in tab.faults if "Failed to load resource" not in fault]


def test_the_page_says_when_the_server_is_away_and_then_goes_on(browser, history):
    with running(history.path) as server, visiting(browser, server.url) as tab:
        tab.page.context.set_offline(True)
        expect(tab.page.locator("#problem")).to_contain_text("does not answer", timeout=30_000)
        history.tick(1, {"a": 1, "b": 2})
        tab.page.context.set_offline(False)
        shows(tab, "2024-03-01T01:00:00Z")
        tab.faults[:] = [fault for fault in tab.faults if "ERR_INTERNET_DISCONNECTED" not in fault]


def test_the_timeline_keeps_to_whole_ticks_that_are_still_stored(history, monkeypatch):
    monkeypatch.setattr(live, "_NEWEST_TICKS", 3)
    times = [micros(history.time(step)) for step in (0, 24, 25, 26, 27, 28)]
    with running(history.path) as server:
        history.tick(24, {"a": 1}, {"b": 30})
        assert answer(server, "/api/overview")["timeline"]["regions"] == [1, 2]
        for table in ("assignments", "samples", "ticks"):
            shutil.rmtree(history.path / table / "2024-03-01")
        assert request(server, f"/api/frame?tick={times[0]}")[0] == 404
        history.tick(25, {"a": 1, "b": 2})
        assert answer(server, "/api/overview")["timeline"]["tick"] == times[1:3]
        history.tick(26, {"a": 1, "b": 2})
        history.tick(27, {"a": 1, "b": 2})
        history.tick(28, {"a": 1, "b": 2}, stop_before="progress")
        news = answer(server, f"/api/overview?after={times[2]}")
        assert (news["first"], news["stored"], news["timeline"]["tick"]) == (times[2], 4, times[3:5])


def test_on_loopback_only_loopback_names_are_answered(history):
    with running(history.path) as server:
        for host in ("localhost:8050", "127.0.0.1", "[::1]:8050", "LOCALHOST"):
            assert request(server, "/api/overview", Host=host)[0] == 200
        for host in ("example.test", "localhost.example.test:8050", "127.0.0.1.example.test", "[", ""):
            assert [request(server, route, Host=host)[0] for route in ("/", "/api/overview")] == [403, 403]


def test_it_takes_no_sql_serves_no_files_and_writes_nothing(history):
    def contents():
        return {
            file: file.read_bytes() for file in history.path.rglob("*") if file.is_file() and file.suffix != ".lock"
        }

    before, tick = contents(), micros(history.time(0))
    with running(history.path) as server:
        assert answer(server, f"/api/device?id=b&from={tick}&to={tick}") == {
            "tick": [tick],
            "value": [2],
            "sample": [1],
            "estimate": [1],
        }
        for question in ("device", "region"):
            assert answer(server, f"/api/{question}?from={tick}&to={tick}&id=" + quote("' OR true --"))["tick"] == []
        for route in ("/api/frame?tick=" + quote("0 OR true"), "/api/frame", "/api/overview?after=" + "9" * 30):
            assert request(server, route)[0] == 400
        for route in ("/spacefluid.json", "/../spacefluid.json", "/api/sql", "/api/frame?tick=5", "/api/fleet?start=5"):
            assert request(server, route)[0] == 404
        assert [request(server, "/api/overview", method)[0] for method in ("POST", "PUT", "DELETE")] == [501] * 3
        assert request(server, "/healthz") == (200, "ok")
    assert contents() == before


def test_a_damaged_file_is_named_and_the_server_goes_on(history):
    [file] = (history.path / "samples").rglob("*.parquet")
    whole = file.read_bytes()
    file.write_bytes(whole[:100])
    with running(history.path) as server:
        status, reason = request(server, "/api/overview")
        assert status == 503 and file.name in reason
        file.write_bytes(whole)
        assert answer(server, "/api/overview")["timeline"]["devices"] == [2]


def test_a_taken_port_is_one_sentence(spacefluid, history):
    with running(history.path) as server:
        done = spacefluid("serve", history.path, "--http", f":{server.server_address[1]}", check=False)
    assert done.returncode == 1
    assert done.stderr.startswith("error: Cannot listen on 127.0.0.1:") and done.stderr.count("\n") == 1


def test_a_stop_amid_requests_is_clean(history):
    tick = micros(history.time(0))
    question = f"GET /api/region?id=a&from={tick}&to={tick} HTTP/1.0\r\nHost: localhost\r\n\r\n".encode()
    # `serving` checks the exit status and the log. The clients outlive it, and one of them never asks anything.
    with ExitStack() as stack, serving(history.path) as address:
        place = ("127.0.0.1", urlsplit(address).port)
        _silent, *clients = [stack.enter_context(socket.create_connection(place)) for _ in range(40)]
        clients[0].sendall(question)
        assert b" 200 " in clients[0].recv(100)
        for client in clients[1:]:
            client.sendall(question)
        assert b" 200 " in clients[1].recv(100)
