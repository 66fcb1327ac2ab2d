"""The kernels against kafka-python's own reader and writer of the format."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kafka.partitioner.default import murmur2
from kafka.record.default_records import DefaultRecordBatchBuilder

from spacefluid.connectors.kafka.backends import wire
from spacefluid.schemas.records import Header

FIELDS = st.none() | st.binary(max_size=9) | st.integers(60, 20_000).map(lambda size: b"x" * size)
MESSAGES = st.lists(st.tuples(FIELDS, FIELDS), min_size=1, max_size=80)


def body_of(records):
    builder = DefaultRecordBatchBuilder(2, 0, False, -1, -1, -1, 1 << 30)
    for record in records:
        builder.append(*record)
    return bytes(builder.build()[builder.header_size_in_bytes() :])


@given(MESSAGES, st.randoms(use_true_random=False))
def test_decoding_finds_what_the_library_wrote(messages, chance):
    # Compaction leaves gaps in the offsets, and timestamps may fall.
    offsets = sorted(chance.sample(range(100_000), len(messages)))
    times = [chance.randrange(2**42) for _ in messages]
    body = body_of((o, t, k, v, [("h", v)] * (o % 3)) for o, t, (k, v) in zip(offsets, times, messages, strict=True))
    batches = [wire.Batch(body, len(messages), 2**40, times[0], False), wire.Batch(body, len(messages), 0, 5, True)]
    found_offsets, found_times, keys, values, headers = wire.decode(batches)
    assert not headers
    assert found_offsets.tolist() == [2**40 + offset for offset in offsets] + offsets
    assert found_times.tolist() == times + [5] * len(messages)
    assert list(zip(keys.to_pylist(), values.to_pylist(), strict=True)) == messages * 2


@given(st.lists(st.lists(st.tuples(st.sampled_from([*Header, "", "apicurio.value.globalID"]), FIELDS)), min_size=1))
def test_the_last_header_of_each_kept_name_is_found(given):
    body = body_of((offset, 0, None, b"value", pairs) for offset, pairs in enumerate(given))
    found = wire.decode([wire.Batch(body, len(given), 0, 0, False)])[4]
    for name in Header:
        assert found.get(name, pa.nulls(len(given))).to_pylist() == [dict(pairs).get(name) for pairs in given]


@given(MESSAGES, st.integers(1, 50_000))
def test_encoding_writes_the_librarys_bytes(messages, limit):
    keys, values = (pa.array([b"cut", *column], pa.large_binary())[1:] for column in zip(*messages, strict=True))
    left = messages
    for body, count in wire.encode(keys, values, np.arange(len(messages)), limit):
        assert bytes(body) == body_of((offset, 0, *message, []) for offset, message in enumerate(left[:count]))
        assert len(body) <= limit or count == 1
        left = left[count:]
    assert not left


@given(st.lists(st.none() | st.binary(max_size=40)), st.integers(1, 1000))
def test_keys_are_placed_by_murmur2(keys, partitions):
    expected = [-7 if key is None else (murmur2(key) & 0x7FFFFFFF) % partitions for key in keys]
    assert wire.place(pa.array(keys, pa.large_binary()), partitions, -7).tolist() == expected


@given(st.integers(0, 170), st.binary(min_size=1, max_size=12), st.integers(-1, 12))
def test_a_damaged_batch_is_refused_or_stays_within_its_bytes(at, damage, count):
    whole = body_of((offset, 0, b"key", b"value", [(Header.GLOBAL_ID, b"12")]) for offset in range(4))
    body = whole[:at] + damage + whole[at + len(damage) :]
    try:
        _, _, keys, values, headers = wire.decode([wire.Batch(body, count, 0, 0, False)])
    except ValueError:
        return
    assert all(field in body for column in (keys, values, *headers.values()) for field in column.to_pylist() if field)


@pytest.mark.parametrize("length", range(15))
def test_a_cut_batch_is_refused(length):
    with pytest.raises(ValueError, match="batch"):
        wire.decode([wire.Batch(body_of([(0, 0, b"key", b"value", [])])[:length], 1, 0, 0, False)])
