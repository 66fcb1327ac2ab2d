"""What a value means: formulas, limits of detection, units and sentinels. Each holds in files, messages and frames."""

import csv
import logging
import warnings

import numpy as np
import pyarrow as pa
import pytest
from pydantic import ValidationError
from support.inputs import NOON, NOON_MS, read, reading, records

from spacefluid.connectors.files.readings import read_readings
from spacefluid.connectors.kafka.decoder import MessageDecoder
from spacefluid.sampler import sample
from spacefluid.sampler.fleet.lookup import IdIndex
from spacefluid.sampler.moving.roster import Roster
from spacefluid.sampler.readings.values.resolver import Resolver
from spacefluid.sampler.readings.values.sentinels import Sentinels
from spacefluid.schemas.inputs import InputSettings
from spacefluid.schemas.settings import InspectSettings, ReplaySettings

DEVICES = {"device_id": ["a", "b"], "x": [0, 1], "y": [0, 0], "gain": [2.0, None], "model": ["A", "B"]}


def write(path, rows):
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(name for row in rows for name in row)))
        writer.writeheader()
        writer.writerows(rows)
    return path


def from_a_file(rows, settings, folder):
    devices = write(folder / "devices.csv", pa.table(DEVICES).to_pylist())
    [decoded] = read_readings([write(folder / "in.csv", rows)], InspectSettings(devices=devices, **settings))
    return decoded.value.tolist(), decoded.rejects["detail"].to_pylist()


def from_messages(rows, settings, _):
    """One a batch, since nothing may depend on how they are batched."""
    settings = InputSettings(**settings)
    decoder, values, tables = MessageDecoder(settings), Resolver(settings), [(0, pa.table(DEVICES))]
    batches = [values.of_a_stream(decoder.decode(records([row])), lambda: tables) for row in rows]
    details = [detail for batch in batches for detail in batch.rejects["detail"].to_pylist()]
    return [value for batch in batches for value in batch.value.tolist()], details


def from_a_frame(rows, settings, _):
    frame = {name: [row.get(name) for row in rows] for name in {name for row in rows for name in row}}
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = sample(frame, DEVICES, tick="1s", tolerance=1, retain=0, **settings)
    for warning in caught:
        logging.getLogger("spacefluid").warning("%s", warning.message)
    return found.assignments["value"].to_pylist(), found.rejects["detail"].to_pylist()


@pytest.fixture(params=[from_a_file, from_messages, from_a_frame], ids=["file", "stream", "frame"])
def given(request, tmp_path):
    def outcome(rows, **settings):
        rows = [row if isinstance(row, dict) else {"value": row} for row in rows]
        rows = [{"device_id": "a", "time": NOON_MS + 1000 * number} | row for number, row in enumerate(rows)]
        return request.param(rows, settings, tmp_path)

    return outcome


def test_a_formula_takes_fields_and_a_missing_one_is_named(given):
    rows = [{"pm2_5": 20, "humidity": 50}, {"pm2_5": 20}, {"pm2_5": 20, "humidity": -999}, {"pm2_5": 0, "humidity": 99}]
    formula = "0.524 * pm2_5 - 0.0862 * humidity + 5.75"
    values, rejects = given(rows, formula=formula, missing=["-999"], valid="0:")
    assert values == [0.524 * 20 - 0.0862 * 50 + 5.75]
    assert ["'humidity'" in reject for reject in rejects] == [True, True, False] and "--valid" in rejects[2]


def test_a_formula_takes_the_device_table_s_columns(given):
    rows = [{"value": 3}, {"device_id": "b", "value": 3}]
    values, [reject] = given(rows, formula="gain * value")
    assert values == [6] and "'gain'" in reject and "device table" in reject
    assert given(rows, formula="value * gain if model == 'A' else value + 1") == ([6, 4], [])
    assert given(rows, formula="value * coalesce(gain, 1)", scale=10) == ([60, 30], [])


@pytest.mark.parametrize(
    ("formula", "result"),
    [
        ("-value ^ 2 + 2 ** 3 ** 2", 496),
        ("10 - value - 3 + 8 / value / 2", 4),
        ("if(1 < value <= 4 and not value == 3, sqrt(value), 0)", 2),
        ("value > 9 or value < 0 ? 1 : max(value, 1, 5)", 5),
        ("round(ln(exp(value)) / 3, 2) + clip(value, 0, 1)", 2.33),
        ("`PM2.5 raw` % value", 3),
    ],
)
def test_the_language(formula, result):
    assert from_messages([reading("a", value=4) | {"PM2.5 raw": 7}], {"formula": formula}, None) == ([result], [])


def test_a_result_that_is_no_number_is_a_reject(given):
    values, rejects = given([4, 0, -1], formula="1 / sqrt(value)")
    assert values == [0.5] and ["'/'" in rejects[0], "'sqrt'" in rejects[1]] == [True, True]


@pytest.mark.parametrize(
    ("formula", "problem"),
    [
        ("__import__('os')", "no function"),
        ("value +", "ends where"),
        ("sqr(value)", "did you mean sqrt"),
        ("pow(value)", "takes 2 arguments"),
        ("if(value, 1, 2)", "needs a comparison"),
        ("1 + 2", "at least one field"),
        ("(" * 500 + "value" + ")" * 500, "too deep"),
    ],
    ids=lambda text: text[:20],
)
def test_a_wrong_formula_is_refused_at_once(formula, problem):
    with pytest.raises(ValidationError, match=problem):
        InputSettings(formula=formula)


@pytest.mark.parametrize(("choice", "share"), [("zero", 0), ("half", 0.5), ("limit", 1)])
def test_values_below_a_limit(given, choice, share):
    assert given(["8.5", "<0.5", "< 2", "≤4"], below_limit=choice) == ([8.5, 0.5 * share, 2 * share, 4 * share], [])
    assert given(["8 mg/l", "<500 µg/l"], below_limit=choice) == ([8, 0.5 * share], [])


def test_without_the_setting_the_reject_names_it(given):
    values, rejects = given(["8", "<0.5", "ND"])
    assert values == [8] and all("--below-limit" in reject for reject in rejects) and len(rejects) == 2


def test_a_unit_in_every_cell_is_read(given, said):
    assert given(["21.5 °C", "-3°C", "4\u00a0degC"], valid="-10:") == ([21.5, -3, 4], [])
    assert "WARNING" not in said.text


def test_units_that_differ_are_converted_or_rejected_and_never_in_silence(given, said):
    values, [reject] = given(["850 W", "1.10 kW", "3 V", "2 kW"], valid=":5000")
    assert values == [850, 1100, 2000] and "'V'" in reject and "'kW'" in said.text


def test_the_unit_may_be_chosen(given):
    assert given(["212 °F", "20 °C"], unit="°C") == ([100, 20], [])


def test_a_resumed_stream_keeps_its_unit():
    decoder, first = MessageDecoder(InputSettings()), Resolver(InputSettings())
    first.resolve(decoder.decode(records([reading(value="850 W")])))
    resumed = Resolver(InputSettings(), first.state())
    assert resumed.resolve(decoder.decode(records([reading(value="1.2 kW")]))).value.tolist() == [1200]


def test_units_hold_across_files(tmp_path):
    paths = [write(tmp_path / f"{unit}.csv", [reading("a", NOON, f"2 {unit}")]) for unit in ("kW", "W")]
    assert [batch.value[0] for batch in read(*paths)] == [2, 0.002]


def test_a_wide_table_is_recognised_by_cells_with_units_or_limits(tmp_path):
    path = write(tmp_path / "in.csv", [{"time": NOON, "a": "850 W", "b": "1.2 kW", "c": "<4"}])
    assert read(path, below_limit="half")[0].value.tolist() == [850, 1200, 2]


def test_a_likely_sentinel_gets_a_warning(given, said):
    assert given([12, -999, 14], scale=0.1)[0] == [1.2, -99.9, 1.4]
    assert "--missing -999" in said.text


@pytest.mark.parametrize(
    ("others", "suspect", "is_likely"),
    [((0, 80), 9999, True), ((-20, 30), -99.9, True), ((950, 1040), 999.9, False), ((0, 700), 999, False),
     ((-1500, 400), -999, False), ((0, 80), -143, False), ((10, 30), -127, True), ((0, 99), 99.9, False)],
)  # fmt: skip
def test_a_sentinel_is_a_usual_number_far_from_the_others(others, suspect, is_likely):
    seen = Sentinels()
    seen.add(np.array([suspect], float))
    seen.add(np.linspace(*others, 50))
    assert seen.likely(at_the_end=True) == [suspect] * is_likely


def test_ids_may_be_padded_on_either_side_unless_that_is_ambiguous(said):
    index = IdIndex(pa.array(["00901", "44", "07", "007", "01-003", "A01"]))
    assert index.match(pa.array(["901", "0044", "7", "007", "1-3", "A1", None])).tolist() == [0, 1, -1, 3, 4, -1, -1]
    assert "'901' is '00901'" in said.text


def test_in_an_open_fleet_only_a_listed_id_takes_in_its_other_spellings():
    roster = Roster(ReplaySettings.model_construct())
    roster.enrol(pa.array(["00901"]))
    assert roster.enrol(pa.array(["7", "901", "007", "00901"]), 10).tolist() == [1, 0, 2, 0]
