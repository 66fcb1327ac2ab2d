"""Wrong arguments, limits, tokens, CORS, ETags, and clients that misbehave."""

import socket
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from support.api import serving_api
from support.replays import command

from spacefluid.connectors.store.folder import Folder
from spacefluid.schemas.errors import InputError

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("query", "status", "cause"),
    [
        ("devices?at=yesterday", 400, "at is 'yesterday', but a time is ISO 8601"),
        ("devices?at=99999999999999999999", 400, "a time is ISO 8601"),
        ("devices?at=1&at=2", 400, "at is given twice"),
        ("devices?bbox=1,2,3", 400, "WEST,SOUTH,EAST,NORTH"),
        ("devices?near=nan,1", 400, "LAT,LON"),
        ("devices?near=121,25", 400, "121 is no latitude"),
        ("devices?signal=ozone", 400, "one of: value"),
        ("values?limit=10001", 400, "limit is '10001'"),
        ("values?from=2024-03-02&to=2024-03-01", 400, "later than"),
        ("daily?from=2024-03-02&to=2024-03-01", 400, "later than"),
        ("values?every=90s", 400, "a whole number of ticks"),
        ("values?format=geojson", 400, "format is 'geojson'"),
        ("values?devcie=d001", 400, "devcie is not an argument"),
        ("values?device=d001&device=nobody", 404, "no device 'nobody'"),
        ("daily?device=x' OR '1'='1", 404, "no device"),
        ("nothing", 404, "openapi.json"),
    ],
)
def test_a_refusal_gives_the_cause(api, query, status, cause):
    response = api.get(f"/v1/{query}")
    assert response.status_code == status and cause in response.json()["detail"]


def test_an_answer_that_has_not_changed_is_not_sent_again(api):
    past = {"at": "2024-03-01T23:41:00Z"}
    tag = api.ask("devices", **past).headers["etag"]
    again = api.ask("devices", {"If-None-Match": f'"other", W/{tag}'}, **past)
    assert (again.status_code, again.content) == (304, b"")
    assert api.ask("devices", {"If-None-Match": tag}).status_code == 200


def test_a_token_guards_the_api_and_the_map_and_an_origin_may_use_it(folders):
    site = "https://maps.example.org"
    with serving_api(folders / "full", tokens=["one", "two"], origins=[site]) as api:
        for path in ("/", "/api/overview", "/v1/signals", "/v1/openapi.json"):
            assert api.get(path).status_code == 401
            assert api.get(path, headers={"Authorization": "Bearer on"}).status_code == 401
        assert api.get("/healthz").status_code == api.get("/", auth=("", "one")).status_code == 200
        headers = {"Origin": site, "Authorization": "Bearer two"}
        assert api.get("/v1/openapi.json", headers=headers).headers["access-control-allow-origin"] == site
        asking = {"Access-Control-Request-Method": "GET", "Access-Control-Request-Headers": "authorization"}
        assert api.options("/v1/values", headers=asking | {"Origin": site}).status_code == 200
        assert "access-control-allow-origin" not in api.get("/", headers=headers | {"Origin": site + ".x"}).headers


@pytest.mark.parametrize(("text", "cause"), [("\n", "is empty"), ("good\nse cret", "line 2")])
def test_a_token_file_that_cannot_serve_is_refused_and_not_quoted(folders, tmp_path, text, cause):
    (tmp_path / "token").write_text(text)
    with pytest.raises(InputError, match=cause) as raised:
        command("serve", folders / "full", "--http", "127.0.0.1:0", "--token-file", tmp_path / "token")
    assert "cret" not in str(raised.value)


@pytest.mark.parametrize(
    ("slow", "limit", "cause"),
    [
        ("SELECT sum(hash(range)) FROM range(1e13::BIGINT)", {"query_timeout": timedelta(seconds=2)}, "took over 2 s"),
        ("SELECT len(list(range)) FROM range(1e9::BIGINT)", {"query_memory": 50}, "needs over 50 MB"),
    ],
    ids=["time", "memory"],
)
def test_a_query_is_stopped_at_its_limit_and_frees_the_folder(folders, monkeypatch, slow, limit, cause):
    monkeypatch.setattr("spacefluid.viewer.api.reader.Reader.require_devices", lambda reader, _: reader.query(slow))
    with serving_api(folders / "full", **limit) as api:
        response = api.ask("values")
        assert response.status_code == 503 and cause in response.json()["detail"]
        with Folder(folders / "full").without_readers(0):
            pass


def test_clients_that_stall_hold_up_neither_others_nor_upkeep(api, folders):
    request = b"GET /v1/values HTTP/1.1\r\nHost: localhost\r\n"
    api.page("values")
    with ThreadPoolExecutor(8) as pool, socket.socket() as deaf, socket.socket() as mute:
        deaf.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        for client, said in ((deaf, (request + b"\r\n") * 60), (mute, request)):
            client.connect((api.base_url.host, api.base_url.port))
            client.sendall(said)
        time.sleep(0.2)
        with Folder(folders / "full").without_readers(5):
            pass
        found = pool.map(lambda number: api.rows("values", device=f"d00{number}")[0]["device_id"], range(8))
        assert list(found) == [f"d00{number}" for number in range(8)]
