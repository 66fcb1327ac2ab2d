"""`inspect` tries its guesses on the data before it prints them."""

import re

import pytest
from support.inputs import NOON, cases

from spacefluid.cli.inspection import inspect_files
from spacefluid.schemas.settings import InspectSettings


@pytest.fixture
def inspected(tmp_path, capsys):
    def facts(text, name="input", **settings):
        (tmp_path / name).write_text(text)
        inspect_files(InspectSettings(**settings), [str(tmp_path / name)])
        lines = capsys.readouterr().out.replace("\n" + " " * 12, " ").splitlines()
        return {line[:12].strip(): line[12:] for line in lines}

    return facts


def flags_in(facts):
    return re.search("--devices devices.csv ?(.*?) --tick", facts["Start from"].replace(" --tick", "  --tick"))[
        1
    ].strip()


@cases("trials")
def test_a_guess_is_right_or_says_that_it_may_not_be(case, inspected):
    facts = inspected(case["text"], case.get("name", "input"))
    assert flags_in(facts) == case["guess"]
    assert facts["Devices"].partition(": ")[2] == case.get("devices", "alder, birch")
    assert facts["Time span"] == "2024-03-01T06:00:00Z to 2024-03-01T07:00:00Z"
    assert case["unsure"] in facts["Unsure"] if "unsure" in case else "Unsure" not in facts


def test_hours_as_columns_under_a_header_that_has_no_usual_name(inspected):
    header = "PROVINCIA;ESTACION;ANO;MES;DIA;" + ";".join(f"H{hour:02};V{hour:02}" for hour in range(1, 25))
    rows = (f"28;{station};2024;03;01;" + ";".join(f"{hour:05};V" for hour in range(24)) for station in (91, 92))
    facts = inspected("\n".join([header, *rows]))
    assert flags_in(facts) == "--id-field ESTACION --time-field ANO+MES+DIA --hour-columns 'H*' --time-marks end"
    assert facts["Readings"] == "48"


def test_no_command_is_suggested_that_loses_most_rows(inspected):
    facts = inspected(f"id,time,value\na,{NOON},1\nb,noon,2\nc,night,3\n")
    assert "Start from" not in facts and "only 1 of 3 rows" in facts["No command"]


def test_local_days_and_a_counter_are_pointed_out(inspected):
    rows = "id,date,value\n" + "".join(f"a,2024-03-{day:02},{day**2}\n" for day in range(1, 29))
    facts = inspected(rows, timezone="Asia/Taipei")
    assert "--day-zone Asia/Taipei --tick 1d" in facts["Start from"] and "--counter" in facts["Counter"]
    facts = inspected(rows.replace(",1", ",9"))
    assert "--day-zone" not in facts["Start from"] and "Counter" not in facts
