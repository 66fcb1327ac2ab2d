"""`sample()` and the reading path of `replay` make the same of the same cells."""

import csv
import warnings

import pyarrow as pa
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support.inputs import NOON

from spacefluid.connectors.files.readings import read_readings
from spacefluid.sampler import sample
from spacefluid.sampler.fleet.lookup import IdIndex
from spacefluid.sampler.readings.screening import screen
from spacefluid.schemas import InputError
from spacefluid.schemas.inputs import InputSettings
from spacefluid.schemas.sampling import TickSettings

VALUES = st.sampled_from(
    ["2,5", "1,234", "1.234", " 7 ", "", "NaN", "inf", "high", "1e3", "\u22124", "1.234,5", "-999"]
)
VALUES |= st.from_regex(r"[+-]?[0-9]{1,4}([.,][0-9]{1,4})?", fullmatch=True)
TIMES = st.sampled_from(
    ["14/03/2024 05:00", "03/04/2024 05:00", "03/15/2024", NOON, "2024-03-01 13:00", "1709294400", "0", "", "soon"]
)
IDS = st.sampled_from(["d{}", "d{}", "d{}", " d{} ", "stranger{}", ""])
SETTINGS = st.sampled_from(
    [{}, {}, {"decimal": "comma", "timezone": "Europe/Rome"}, {"missing": "-999", "valid": ":50"}]
)
DEVICES = {"device_id": [f"d{number}" for number in range(40)], "x": list(range(40)), "y": [0] * 40}


def by_replay(path, chosen):
    known, good, bad = pa.array(DEVICES["device_id"]), {}, []
    for decoded in read_readings([path], InputSettings(**chosen)):
        slots = IdIndex(known).find(decoded.device_id)
        screening = screen(decoded, slots, TickSettings.model_construct(), None)
        good |= {f"d{slot}": (time, value) for slot, time, value in zip(*screening.admitted(slots), strict=True)}
        bad += [
            (int(row["origin"].split()[-1]) - 1, row["reason"], row["detail"])
            for row in screening.rejects().to_pylist()
        ]
    return good, sorted(bad)


def by_sample(rows, chosen):
    columns = dict(zip(("device_id", "time", "value"), map(list, zip(*rows, strict=True)), strict=True))
    with warnings.catch_warnings(action="ignore"):
        assignments, _, rejects = sample(columns, DEVICES, tick="1ms", tolerance=1, retain=0, hold=False, **chosen)
    found = (assignments["device_id"], assignments["tick"].cast(pa.int64()), assignments["value"])
    good = {
        device: (time, value) for device, time, value in zip(*(column.to_pylist() for column in found), strict=True)
    }
    return good, [(int(row["origin"].split()[-1]), row["reason"], row["detail"]) for row in rejects.to_pylist()]


@settings(max_examples=60)
@given(st.lists(st.tuples(IDS, TIMES, VALUES), max_size=30), SETTINGS)
@example([("d{}", "14/03/2024 05:00", value) for value in ("2,5", "1,234", " 7 ")] + [("d{}", "01/03/2024", "1")], {})
def test_sample_and_replay_agree(tmp_path_factory, cells, chosen):
    rows = [(device.format(number), *rest) for number, (device, *rest) in enumerate([*cells, ("d{}", NOON, "1")])]
    path = tmp_path_factory.getbasetemp() / "agree.csv"
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("device_id", "time", "value"), *rows])
    # A row of empty cells is no row of a file.
    if not all(map(any, rows)):
        return
    good, bad = by_sample(rows, chosen)
    try:
        assert by_replay(path, chosen) == (good, bad)
    except InputError as error:
        # A file that is mostly of two meanings is refused whole, in the words of its first such reject.
        assert any(detail in str(error) for _, _, detail in bad)


def test_the_frame_settles_what_the_head_of_a_file_settles():
    rows = [("d0", "14/03/2024 05:00", "2,5"), ("d1", "01/03/2024 05:00", "1,234"), (" d2 ", "01/03/2024 05:00", " 7 ")]
    march = 1_709_269_200 * 10**6
    good = {"d0": (march + 13 * 86_400 * 10**6, 2.5), "d1": (march, 1.234), "d2": (march, 7)}
    assert by_sample(rows, {}) == (good, [])
    with pytest.raises(InputError, match=r"may mean 1234 or 1\.234"):
        by_sample([("d0", NOON, "1,234")], {})
