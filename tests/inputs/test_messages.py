import json
import pickle

import numpy as np
import pytest
from support.inputs import NOON, NOON_MS, decode, reading, readings_of, records, rejects_of

from spacefluid.connectors.formats.json import cells as json_cells
from spacefluid.connectors.kafka.decoder import MessageDecoder
from spacefluid.sampler.readings import convert as columns
from spacefluid.schemas import InputError, limits
from spacefluid.schemas.inputs import InputSettings
from spacefluid.schemas.tables import REJECTS

GOOD = [reading(f"V{number}", value=number / 4) for number in range(100)]
BAD = {
    "tombstone": (None, "missing"),
    "empty": (b"", "missing"),
    "not UTF-8": (json.dumps(reading()).encode().replace(b"V1", b"V\xff"), "malformed"),
    "cut off": (json.dumps(reading()).encode()[:-3], "malformed"),
    "array cut off": (json.dumps(GOOD).encode()[:-30], "malformed"),
    "two objects": (json.dumps(reading()).encode() * 2, "malformed"),
    "5 MB": (reading(note="x" * 5_000_000), "too_large"),
    "10,000 brackets": (b"[" * 10_000, "too_large"),
    "10,000 pairs of brackets": (b"[" * 10_000 + b"]" * 10_000, "too_large"),
    "too many readings": ([{}] * (limits.READINGS_PER_MESSAGE + 1), "too_large"),
    "long id": (reading("x" * (limits.ID_CHARACTERS + 1)), "too_large"),
    "a number": (7, "malformed"),
    "no id": ({"time": NOON, "value": 1}, "malformed"),
    "null id": (reading(None), "malformed"),
    "boolean id": (reading(True), "malformed"),
    "half a surrogate": (reading("\ud800"), "malformed"),
    "year 1": (reading(time="0001-01-01T00:00:00Z"), "bad_time"),
    "first day of 1970": (reading(time="1970-01-01T03:12:00Z"), "bad_time"),
    "uptime": (reading(time=4711), "bad_time"),
    "30 February": (reading(time="2024-02-30T00:00:00Z"), "bad_time"),
    "day or month first": (reading(time="13/02/2024"), "bad_time"),
    "text": (reading(value="high"), "bad_value"),
    "boolean": (reading(value=True), "bad_value"),
    "infinity": (reading(value=float("inf")), "bad_value"),
    "overflow": (reading(value=10**400), "bad_value"),
    "object": (reading(value={"a": 1}), "bad_value"),
    "null": (reading(value=None), "missing"),
    "NaN": (reading(value=float("nan")), "missing"),
}


@pytest.mark.parametrize(("message", "reason"), BAD.values(), ids=BAD)
def test_a_bad_message_costs_only_itself(message, reason):
    decoded = decode([*GOOD[:40], message, *GOOD[40:]])
    assert readings_of(decoded) == [list(good.values()) for good in GOOD]
    assert decoded.rejects.schema == REJECTS
    (reject,) = decoded.rejects.to_pylist()
    assert (reject["reason"], reject["origin"]) == (reason, "air, partition 3, offset 40")
    assert reject["time"].timestamp() * 1000 == NOON_MS
    sent = records([message]).values[0].as_py()
    if not (sent or b"").endswith(b"]]"):
        assert reject["payload"] == (sent and sent[: limits.PAYLOAD_BYTES])


def test_a_bad_reading_in_an_array_costs_only_itself(either_path):
    items = [json.dumps(item).encode() for item in (*GOOD[:3], reading(value=float("nan")), [[]], reading('],"'))]
    items.insert(1, b'{"device_id": "\xff", oops}')
    decoded = decode([GOOD[9], b" [" + b" ,\n".join(items) + b"]\n", []])
    assert decoded.device_id.to_pylist() == ["V9", "V0", "V1", "V2", '],"']
    assert decoded.rejects["reason"].to_pylist() == ["malformed", "missing", "malformed"]
    assert decoded.rejects["payload"].to_pylist() == [items[1], items[4], items[5]]


def test_a_gateway_may_send_many_thousands_of_readings():
    decoded = decode([GOOD * 400])
    assert (len(decoded), len(decoded.rejects)) == (40_000, 0)


def test_a_later_step_can_refuse_a_reading_after_pickling():
    decoded = pickle.loads(pickle.dumps(decode([b"{", GOOD[:2], GOOD[2]])))
    refused = decoded.refuse(np.array([2, 1]), "late", ["b", "a"])
    assert refused.schema == REJECTS
    assert refused["origin"].to_pylist() == ["air, partition 3, offset 2", "air, partition 3, offset 1"]
    assert [json.loads(payload) for payload in refused["payload"].to_pylist()] == [GOOD[2], GOOD[1]]


def test_ids_are_text(either_path):
    ids = [7, 7.0, "007", " Zu\u0308rich ", 2**70]
    assert decode([reading(given) for given in ids]).device_id.to_pylist() == ["7", "7", "007", "Zürich", str(2**70)]


def test_the_id_and_time_may_come_from_the_record(either_path):
    keys = [b"a", b"b", None, b"\xff", b"c"]
    decoded = decode([1.5, {"value": 2}, 3, 4, [5, 6]], keys, id_from_key=True, time_from_record=True)
    assert readings_of(decoded) == [["a", NOON, 1.5], ["b", NOON, 2], ["c", NOON, 5], ["c", NOON, 6]]
    assert rejects_of(decoded) == [[2, "malformed"], [3, "malformed"]]


def test_readings_inside_an_envelope_share_its_fields():
    message = {"id": "a", "data": {"rows": [{"t": NOON, "pm2.5": 1}, {"t": NOON, "pm2.5": 2, "id": "b"}, 3]}}
    decoded = decode([message, {"id": "a"}], readings_field="data.rows", value_field="pm2.5")
    assert readings_of(decoded) == [["a", NOON, 1], ["b", NOON, 2]]
    assert rejects_of(decoded) == [[0, "malformed"], [1, "malformed"]]


def test_senml_bases_end_with_their_pack_and_relative_times_count_from_the_record():
    packs = [{"bn": "a:", "bv": 20.1, "n": "x", "t": -60, "v": 0.2}], [{"n": "y", "v": 1}]
    lost = b'[{"bn": "a", "v": 1}, {"bn": "b", oops}, {"v": 2}]'
    decoded = decode([*packs, lost], format="senml")
    assert readings_of(decoded) == [["a:x", "2024-03-01T11:59:00Z", 20.3], ["y", NOON, 1], ["a", NOON, 1]]
    assert rejects_of(decoded) == [[2, "malformed"], [2, "malformed"]]


def test_a_broken_expression_is_refused_at_once():
    with pytest.raises(InputError, match="not a valid JMESPath"):
        MessageDecoder(InputSettings(value_field="values[?type=='P1'"))


CLEAN = {
    "standard": (lambda n: reading(f"V{n}", f"2024-03-01T12:00:00.{n:04}Z", n / 8), {}),
    "renamed": (lambda n: {"s": {"n": n}, "ts": NOON_MS + n, "pm": f"{n}"}, {"id_field": "s.n", "value_field": "pm"}),
    "arrays": (lambda n: [reading(f"V{n}", NOON_MS / 1000 + n / 8), reading(f"W{n}", 1.7e9 + n)], {}),
    "keys": (lambda n: n + 0.5, {"id_from_key": True, "time_from_record": True}),
    "local": (lambda n: reading(n, f"2024-03-01 12:00:00.{n}", k=1), {"timezone": "Asia/Tokyo", "where": "k=1"}),
}


@pytest.mark.parametrize(("make", "settings"), CLEAN.values(), ids=CLEAN)
def test_only_bad_messages_take_the_slow_path(monkeypatch, make, settings):
    calls = []
    for module, name in ((json_cells, "parse_json"), (columns, "_validator")):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given, real=original, **more: calls.append(1) or real(*given, **more))
    messages = [b'{"cut' if number % 100 == 0 else make(number) for number in range(2000)]
    decoded = decode(messages, [b"%d" % number for number in range(2000)], **settings)
    assert len(decoded.rejects) == 20 and len(decoded) in (1980, 3960)
    assert 20 <= len(calls) <= 25


def test_what_readings_share_cannot_be_multiplied_without_bound():
    long = "x" * 1_000_000
    envelope = decode([{"id": long, "rows": [{"t": NOON, "v": 1}] * 5000}], readings_field="rows")
    pack = decode([[{"bn": long, "v": 1}, *[{"v": 1}] * 4999]], format="senml")
    keyed = decode([[1] * 5000], [long.encode()], id_from_key=True, time_from_record=True)
    for decoded, count in ((envelope, 1), (pack, 5000), (keyed, 5000)):
        assert decoded.rejects["reason"].to_pylist() == ["too_large"] * count
