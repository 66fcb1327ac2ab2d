"""`sql` and `check` as a user runs them."""

import csv
import io
import json
import os
import pty
import signal
import subprocess
import sys
import tty

import duckdb
import pytest
from support.history import History, rewrite

from spacefluid.cli import results
from spacefluid.connectors.store.folder import Folder


@pytest.fixture
def folder(tmp_path):
    history = History(tmp_path / "out")
    history.fleet(0, "=cmd b\x1b[2J", [("=cmd", "b\x1b[2J")])
    history.tick(0, {"=cmd": -1.5, "b\x1b[2J": 2})
    return history.path


def printed(printer, query, **options):
    connection = duckdb.connect()
    return "".join(printer(connection, connection.sql(query), **options))


def test_each_format(spacefluid, folder):
    query = "SELECT tick, tick::DATE AS day, device_id, value FROM assignments"
    env = {"TZ": "America/Los_Angeles", "LC_ALL": "C"}
    assert spacefluid("sql", folder, query, env=env).stdout.splitlines() == [
        "tick                  day         device_id  value",
        "--------------------  ----------  ---------  -----",
        "2024-03-01T00:00:00Z  2024-03-01  =cmd        -1.5",
        r"2024-03-01T00:00:00Z  2024-03-01  b\x1b[2J       2",
    ]
    lines = spacefluid("sql", folder, query, "--format", "csv", env=env).stdout.splitlines()
    assert lines[:2] == ["tick,day,device_id,value", "2024-03-01T00:00:00Z,2024-03-01,'=cmd,-1.5"]
    rows = json.loads(spacefluid("sql", folder, "-", "--format", "json", input=f"\ufeffSELECT 1; {query};").stdout)
    assert rows[0] == {"tick": "2024-03-01T00:00:00Z", "day": "2024-03-01", "device_id": "=cmd", "value": -1.5}


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1+1", "-A1", "@SUM(1)", "\t=1", "\r=1", "  =1", "＝1", '=a,"b"\n'])
def test_csv_text_is_never_a_formula(text):
    quoted = text.replace('"', '""')
    written = printed(results.as_csv, f"""SELECT '{text}' AS "{quoted}", '{text}'::ENUM('{text}') AS kind""")
    assert list(csv.reader(io.StringIO(written, newline=""))) == [[f"'{text}", "kind"], [f"'{text}"] * 2]


def test_csv_leaves_numbers_and_plain_text_alone():
    written = printed(results.as_csv, "SELECT -1, -2.50, -1e-30, '-12', 'a=b', 'a;b', '', NULL, 0.1::DOUBLE + 0.2")
    assert written.splitlines()[1] == '-1,-2.50,-1e-30,-12,a=b,"a;b","",,0.30000000000000004'


def test_json_of_awkward_values():
    query = """SELECT 'nan'::DOUBLE AS a, ['inf'::DOUBLE, 1] AS a, '{"é"}'.encode() AS text, '\\xFF'::BLOB AS bytes,
        {"it's": [TIMESTAMPTZ '2024-03-01 09:00:00.25+09']} AS nested, NULL::STRUCT(t TIMESTAMP) AS absent,
        'infinity'::TIMESTAMPTZ AS never, MAP {'k': TIMESTAMP_NS '2024-03-01'} AS "'\""" """
    assert json.loads(printed(results.as_json, query)) == [
        {
            "a": None,
            "a_1": [None, 1],
            "text": '{"é"}',
            "bytes": r"\xFF",
            "nested": {"it's": ["2024-03-01T00:00:00.25Z"]},
            "absent": None,
            "never": "infinity",
            "'\"": {"k": "2024-03-01T00:00:00Z"},
        }
    ]


def test_zoned_nanoseconds_are_printed_in_utc_with_all_digits():
    query = """SELECT t, [t] AS list, 'infinity'::TIMESTAMPTZ_NS AS never, NULL::TIMESTAMPTZ_NS AS absent
        FROM (SELECT '2024-03-01 09:00:00.123456789+09'::TIMESTAMPTZ_NS AS t)"""
    time = "2024-03-01T00:00:00.123456789Z"
    assert json.loads(printed(results.as_json, query)) == [
        {"t": time, "list": [time], "never": "infinity", "absent": None}
    ]
    assert time in printed(results.as_csv, query) and time in printed(results.as_table, query, shorten=False)


@pytest.mark.parametrize("style", ["table", "csv", "json"])
def test_a_terminal_gets_no_escape_codes(spacefluid, folder, style):
    query = (
        """SELECT device_id AS "\x1b[1m", [device_id], device_id.encode(), chr(155) || chr(7) || chr(13) FROM devices"""
    )
    screen, terminal = pty.openpty()
    tty.setraw(terminal)
    with os.fdopen(screen, "rb", buffering=0) as shown, os.fdopen(terminal, "wb") as output:
        subprocess.run([spacefluid.program, "sql", folder, query, "--format", style], stdout=output, check=True)
        os.write(terminal, b"\0")
        text = b"".join(iter(lambda: shown.read(1), b"\0")).decode()
    assert "[2J" in text and text.replace("\n", "").isprintable()


@pytest.mark.parametrize("count", [0, 1, 10_000])
def test_all_rows_are_printed_in_order(count):
    query, numbers = f"SELECT range AS n FROM range({count}) ORDER BY n DESC", list(reversed(range(count)))
    assert json.loads(printed(results.as_json, query)) == [{"n": n} for n in numbers]
    assert printed(results.as_csv, query).splitlines() == ["n", *map(str, numbers)]
    assert printed(results.as_table, query, shorten=False).split()[2:] == list(map(str, numbers))


def test_a_table_aligns_wide_characters_and_shortens_only_on_request():
    query = "FROM (VALUES ('台北', 1), ('a' || chr(10), 2), (repeat('x', 100), NULL)) rows(name, n)"
    lines = printed(results.as_table, query, shorten=True).splitlines()
    assert lines[2:] == ["台北" + " " * 81 + "1", r"a\n" + " " * 82 + "2", "x" * 79 + "…  NULL"]
    assert "x" * 100 in printed(results.as_table, query, shorten=False)


def test_no_query_lists_what_there_is_without_heavy_or_optional_imports(folder):
    program = (
        "import sys; sys.modules.update(dict.fromkeys(['numba', 'bytewax', 'pandas', 'pytz']));"
        "from spacefluid.sql import connect; connect(sys.argv[2]).sql('FROM samples').fetchall();"
        "from spacefluid.cli import main; main()"
    )
    done = subprocess.run([sys.executable, "-c", program, "sql", folder], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    listed = [line.split()[:2] for line in done.stdout.splitlines()]
    assert all(row in listed for row in (["samples", "table"], ["outliers", "view"], ["regions_at(time)", "table"]))


def test_definitions_are_plain_sql(spacefluid, folder):
    plain = duckdb.connect().execute(spacefluid("sql", folder, "--definitions").stdout)
    assert plain.execute("SELECT regions, max_error FROM tick_metrics").fetchall() == [(1, 3.5)]


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ("SELEC 1", "syntax error"),
        ("FROM sample_", '"samples"'),
        ("SELECT sqrt(tick) FROM ticks", "sqrt"),
        (" ", "empty"),
    ],
)
def test_a_wrong_query_is_one_line(spacefluid, folder, query, words):
    done = spacefluid("sql", folder, query, "--format", "csv", check=False)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert words in done.stderr


def test_a_damaged_file_is_named(spacefluid, folder):
    file = Folder(folder).files("samples")[0]
    file.write_bytes(b"cut short")
    done = spacefluid("sql", folder, "FROM samples", check=False)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert file.name in done.stderr


@pytest.mark.parametrize(("ending", "status"), [("closed pipe", 0), ("interrupt", 130)])
def test_an_endless_result_streams_and_ends_quietly(spacefluid, folder, ending, status):
    # For the interrupt, DuckDB must be busy looking for rows that never come.
    query = "FROM range(10_000_000_000_000)" + (" WHERE sqrt(range) < 2000" if ending == "interrupt" else "")
    command = [spacefluid.program, "sql", folder, query, "--format", "csv"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert [process.stdout.readline() for _ in range(2)] == ["range\n", "0\n"]
            if ending == "interrupt":
                process.send_signal(signal.SIGINT)
                process.stdout.read()
            process.stdout.close()
            assert (process.wait(30), process.stderr.read().strip()) == (status, "")
        finally:
            process.kill()


def test_check_names_the_tick_the_device_and_the_promise(spacefluid, folder):
    assert "holds in 1 tick (2 assignments, 1 sample)" in spacefluid("check", folder).stdout
    rewrite(folder, "assignments", lambda rows: rows[1].update(path_error=10.0))
    done = spacefluid("check", folder, check=False)
    assert done.returncode == 1
    assert done.stdout.splitlines()[:2] == [
        "Broken: every path error is below the tolerance.",
        r"  tick 2024-03-01T00:00:00Z, device b\x1b[2J: its path error is 10.0, and the tolerance is 10.0.",
    ]
    assert spacefluid("check", folder.parent, check=False).returncode == 2
