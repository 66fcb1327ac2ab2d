"""Columns and `Reading` accept the same messages with the same values, however they are batched."""

import json
import sys
from datetime import datetime
from unittest.mock import patch

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError
from support.inputs import records

from spacefluid.connectors.kafka.decoder import MessageDecoder
from spacefluid.sampler.readings import convert as columns
from spacefluid.sampler.readings.validate import conventions_of
from spacefluid.schemas.inputs import InputSettings
from spacefluid.schemas.reading import Reading, Spelled

ODD = st.sampled_from(["null", "true", "NaN", "-Infinity", "[]", "[1,2]", '{"a":1}', '""', "-0", "1e999", "7.0"])
STRINGS = st.builds(json.dumps, st.text('aZ07 ,:"\\/{]ü\u0308\n😀', max_size=5), ensure_ascii=st.booleans())
NUMBERS = st.integers(-2000, 2000).map(str) | st.floats(allow_nan=False, allow_infinity=False).map(repr)
SPELLED = st.from_regex(r'" ?[+-]?[0-9]{1,4}([.,][0-9]{1,4}){0,2}(e[0-9])?"', fullmatch=True)
CLOCKS = st.datetimes(datetime(1969, 12, 30), datetime(2101, 1, 1)) | st.datetimes(
    datetime(2024, 10, 27), datetime(2024, 10, 27, 4)
)
ISO = st.builds(
    lambda clock, between, length, zone: f'"{clock.isoformat(between, "microseconds")[:length]}{zone}"',
    CLOCKS,
    st.sampled_from("T "),
    st.sampled_from([10, 16, 19, 20, 23, 26]),
    st.sampled_from(["", "", "Z", "Z", "+01:00", "-0530", "+14", "789Z"]),
)
ALMOST = st.from_regex(r'"(2023|2024|2000)-(02|04|13)-(28|29|30|31)T(23|24):(00|60):(00|60)Z"', fullmatch=True)
EPOCHS = st.from_regex(r"[1-9][0-9]{9}(\.[0-9]{1,10}|([0-9]{3}){1,3})?", fullmatch=True)
TRIPLES = st.tuples(
    st.one_of(STRINGS, st.integers(-5, 10**20).map(str), st.just('"V1"'), ODD),
    st.one_of(ISO, ISO, EPOCHS, ALMOST, ODD),
    st.one_of(NUMBERS, NUMBERS, SPELLED, ODD),
)
FORMS = ['{"device_id": %s, "time": %s, "value": %s}', '{"q\\"":[1,"x"],"ID":%s,"ts":%s,\n"val":%s,"z":{"n":0}}']
OBJECTS = st.builds(lambda form, cells: (form % cells).encode(), st.sampled_from(FORMS), TRIPLES)
DAMAGED = st.builds(
    lambda text, at, drop, added: text[: at % len(text)] + added + text[at % len(text) + drop :],
    OBJECTS,
    st.integers(0, 200),
    st.integers(0, 2),
    st.sampled_from([b"", b'"', b"\\", b"\xff", b"\xed\xa0\x80", b"\x01", b"0", b",", b"}", b" "]),
)
ITEMS = st.one_of(OBJECTS, OBJECTS, DAMAGED)
MESSAGES = st.one_of(ITEMS, ITEMS, st.lists(ITEMS, max_size=3).map(lambda items: b"[%s]" % b",".join(items)), st.none())
SETTINGS = st.sampled_from([{}, {"timezone": "Europe/Rome", "missing": "1", "valid": "-1000:"}, {"decimal": "comma"}])


def outcome(batches, given_settings, few):
    decoder, good, bad = MessageDecoder(InputSettings(**given_settings)), [], []
    with patch.object(columns, "FEW", few):
        for decoded in map(decoder.decode, batches):
            places = decoded.refuse(np.arange(len(decoded)), "late", "").to_pylist()
            good += zip(
                decoded.device_id.to_pylist(), decoded.time, map(repr, decoded.value.tolist()), places, strict=True
            )
            bad += decoded.rejects.to_pylist()
    return good, bad


@settings(max_examples=250)
@given(st.lists(MESSAGES, min_size=1, max_size=10), SETTINGS)
def test_a_batch_as_columns_equals_its_messages_one_by_one(messages, given_settings):
    singly = [records([message], first=offset) for offset, message in enumerate(messages)]
    assert outcome([records(messages)], given_settings, 1) == outcome(singly, given_settings, sys.maxsize)


@settings(max_examples=250)
@given(st.lists(TRIPLES, min_size=1, max_size=6), SETTINGS)
def test_columns_give_what_the_model_gives(triples, given_settings):
    conventions = conventions_of(InputSettings(**given_settings), has_numbers=True)
    messages, accepted, reasons = [(FORMS[0] % triple).encode() for triple in triples], [], []
    for message in messages:
        try:
            model = Reading.model_validate(json.loads(message, parse_float=Spelled), context=conventions)
            accepted.append((model.device_id, model.time, repr(model.value)))
        except ValidationError as error:
            reasons.append(error.errors()[0]["ctx"]["error"].reason)
    good, bad = outcome([records(messages)], given_settings, 1)
    assert [row[:3] for row in good] == accepted
    assert [row["reason"] for row in bad] == reasons
