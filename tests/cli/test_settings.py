import subprocess
import sys
from datetime import timedelta

import pytest

from spacefluid.cli.config import load_settings
from spacefluid.connectors.store.claim import stored_settings
from spacefluid.schemas import InputError
from spacefluid.schemas.settings import ReplaySettings, Settings
from spacefluid.schemas.times import format_duration, parse_duration

GIVEN = {"tick": "1h", "tolerance": "10", "out": "out", "devices": "d.csv", "brokers": "127.0.0.1:1", "topic": "t"}


def test_a_flag_beats_a_variable_which_beats_the_file(tmp_path, monkeypatch):
    config = tmp_path / "settings.toml"
    config.write_text('tick = "5m"\ntolerance = 1\nretain = 1\nmax-ahead = "1h"\nout = "history"\ntopic = "other"\n')
    monkeypatch.setenv("SPACEFLUID_TOLERANCE", "2")
    monkeypatch.setenv("SPACEFLUID_RETAIN", "2")
    settings = load_settings(ReplaySettings, {"retain": "3"}, config)
    assert (settings.tick, settings.tolerance, settings.retain) == (timedelta(minutes=5), 2, 3)
    assert (settings.max_ahead, settings.out) == (timedelta(hours=1), tmp_path / "history")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"tick": "60"}, "--tick is 60, but a duration is a number with a unit"),
        ({"tick": "0s"}, "at least 1ms"),
        ({"tolerance": "-1"}, "--tolerance is -1, but it should be greater than 0"),
        ({"tolerance": "nan"}, "finite"),
        ({"hold": True, "metric": "diff"}, "--hold needs --metric band"),
        ({"hold": True, "engine": "rounds"}, "--hold needs --engine settled"),
        ({"key_by_device": True}, "--key-by-device needs --engine rounds"),
        ({"fewest": True, "engine": "rounds"}, "--fewest needs --engine settled"),
        ({"start": "yesterday"}, "--from is yesterday"),
        ({"keep": "6M"}, "six months are 180d"),
        ({"keep_open": True}, "goes with --drain"),
        ({"process_id": "2", "addresses": [":1,:2"]}, "lists only 2"),
        ({"http": "everywhere"}, "HOST:PORT"),
        ({"unit": "\udcb5g/m3"}, "--unit is not UTF-8"),
        ({"missing": ["-1", "\udc96"]}, "--missing is not UTF-8"),
        ({"out": "caf\udce9"}, "--out is not UTF-8"),
    ],
)
def test_wrong_settings_are_named(flags, words):
    with pytest.raises(InputError, match=words):
        load_settings(Settings, GIVEN | flags)


def test_all_missing_settings_are_named_at_once():
    with pytest.raises(InputError, match="--tick, --tolerance and --out are missing"):
        load_settings(ReplaySettings, {})


def test_a_mistyped_key_gets_its_line_and_a_suggestion(tmp_path):
    config = tmp_path / "settings.toml"
    config.write_text('tick = "1h"\n\ntolerence = 5\n')
    with pytest.raises(InputError, match="line 3: tolerence is not a setting; did you mean tolerance"):
        load_settings(ReplaySettings, {}, config)


def test_servers_default_to_loopback_and_secrets_are_not_stored():
    login = {"security_protocol": "SASL_SSL", "sasl_username": "user", "sasl_password": "swordfish"}
    settings = load_settings(Settings, GIVEN | login | {"http": ":9100"})
    assert settings.http == "127.0.0.1:9100"
    assert "swordfish" not in f"{stored_settings(settings)} {settings!r}"


@pytest.mark.parametrize(
    ("given", "plain"), [("90m", "90m"), ("1h 30min", "90m"), ("1.5 Hours", "90m"), ("2w", "14d"), ("250ms", "250ms")]
)
def test_durations(given, plain):
    assert format_duration(parse_duration(given)) == plain


def test_help_loads_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "spacefluid.cli", "--help"], capture_output=True, text=True
    )
    assert "replay" in done.stdout
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "pyarrow", "numba", "bytewax", "duckdb", "kafka"}


@pytest.mark.parametrize(("command", "switch"), [([], "--version"), (["run"], "--drain"), (["sql"], "--definitions")])
def test_help_shows_no_value_for_a_switch(spacefluid, command, switch):
    shown = spacefluid(*command, "--help", env={"COLUMNS": "200"}).stdout
    assert switch in shown
    assert "<bool>" not in shown
