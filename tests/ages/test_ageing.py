"""A history that passes through its ages, as its readers see it."""

import json
import shutil
from datetime import timedelta

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.ages import age, assert_same, small_fleet, views, write_days
from support.history import START, History, folder_of_signals, rewrite, spoil_pages
from support.replays import command

from spacefluid.connectors import Follower
from spacefluid.connectors.lake.queue import LakeQueue
from spacefluid.connectors.store.ages import ageing, packing
from spacefluid.connectors.store.ages.packs import packs_of
from spacefluid.connectors.store.claim import start_afresh
from spacefluid.connectors.store.destination import record_reach
from spacefluid.connectors.store.folder import Folder
from spacefluid.connectors.store.upkeep import tidy
from spacefluid.schemas import InputError
from spacefluid.schemas.settings import AgeSettings
from spacefluid.schemas.times import iso
from spacefluid.sql import connect
from spacefluid.sql.audit import audit

POLICY = {"pack_after": "1d", "keep_exact": "2d", "keep_regions": "3d", "rounding": 2.5}
SEEN = ("reconstructed", "ticks", "daily", "samples")


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """Five days of twelve ticks."""
    path = small_fleet(tmp_path_factory.mktemp("plain"), 60).path
    tidy(Folder(path))
    return path, views(path, *SEEN)


@pytest.fixture
def copy(plain, tmp_path):
    return shutil.copytree(plain[0], tmp_path / "copy")


@pytest.fixture(scope="module")
def aged(plain, tmp_path_factory):
    """A day in each age, from the 1st without regions to the 4th and 5th plain."""
    age(path := shutil.copytree(plain[0], tmp_path_factory.mktemp("aged") / "out"), **POLICY)
    return path


def kinds(path):
    return [
        (iso(pack.first)[8:13], iso(pack.last)[8:13], pack.rounding, pack.has_regions)
        for pack in packs_of(Folder(path))
    ]


def test_each_age_loses_only_what_it_says(plain, aged):
    assert kinds(aged) == [("01T00", "01T22", 2.5, False), ("02T00", "02T22", 2.5, True), ("03T00", "03T22", 0, True)]
    before, after = plain[1], views(aged, *SEEN)
    assert_same(after["daily"], before["daily"])
    assert after["ticks"] == [row | {"rounding": 2.5 * (row["tick"].day < 3)} for row in before["ticks"]]
    for was, now in zip(before["reconstructed"], after["reconstructed"], strict=True):
        if was["tick"].day < 3:
            was = was | {"value": round(was["value"] / 5) * 5, "rounding": 2.5}
            if was["tick"].day == 1:
                was |= {"region_id": None, "sample": None, "estimate": was["value"]}
            was["error"] = abs(was["value"] - was["estimate"])
        assert now == was
    kept = ("tick", "region_id", "leader_id", "value", "sampled_at", "size")
    assert [[row[name] for name in kept] for row in after["samples"]] == [
        [row[name] for name in kept] for row in before["samples"] if row["tick"].day > 1
    ]


def test_an_open_connection_and_its_look_ups_follow_the_days_as_they_age(plain, copy):
    with connect(copy) as database:
        age(copy, **POLICY)
        assert database.sql("SELECT count(*) FROM reconstructed").fetchall() == [(len(plain[1]["reconstructed"]),)]
        ask = "SELECT value, estimate, region_id IS NULL FROM value_at('a', ?)"
        exact = next(row["value"] for row in plain[1]["reconstructed"] if row["tick"].day == 3)
        assert database.execute(ask, ["2024-03-03 01:00"]).fetchall() == [(exact, exact, False)]
        assert database.execute(ask, ["2024-03-01 01:00"]).fetchall() == [(30, 30, True)]


def test_follow_spans_the_ages(plain, aged):
    before, after = (list(Follower.from_folder(path).ticks(wait=False)) for path in (plain[0], aged))
    assert after[24:] == before[24:]
    assert [tick.value("c") for tick in after[12:24]] == [tick.value("c") for tick in before[12:24]]
    assert (len(after), after[0].samples, after[0].value("a"), after[0].value("d")) == (60, {}, 30, None)


def test_check_audits_each_age_and_says_what_it_could_not(aged):
    findings = audit(aged)
    assert (findings.examples, findings.ticks) == ([], 60)
    assert "up to 2024-03-02T22:00:00Z have rounded readings" in " ".join(findings.notes)
    assert "up to 2024-03-01T22:00:00Z have no regions" in " ".join(findings.notes)


@pytest.mark.parametrize(("day", "promise"), [(1, "membership"), (2, "bound"), (3, "bound")])
def test_check_finds_an_altered_pack(aged, tmp_path, day, promise):
    (file,) = shutil.copytree(aged, tmp_path / "out").glob(f"packed/2024-03-0{day}*/readings.parquet")
    rows = pq.read_table(file)
    changed = rows.to_pylist()[: -1 if day == 1 else None]
    changed[-1]["value"] = 99.0
    pq.write_table(pa.Table.from_pylist(changed, rows.schema), file)
    assert audit(tmp_path / "out").counts[promise]


def test_a_history_that_ages_day_by_day_ends_as_one_that_aged_at_once(aged, tmp_path):
    history = small_fleet(tmp_path, 12)
    for day in range(1, 5):
        write_days(history, range(12 * day, 12 * day + 12))
        age(tmp_path, idle=False, thorough=False, **POLICY)
    assert kinds(tmp_path) == kinds(aged)
    assert_same(views(tmp_path, *SEEN), views(aged, *SEEN))


def test_0d_spares_only_the_day_that_a_service_is_writing(copy):
    with Folder(copy).lock("owner"):
        command("compact", copy, "--pack-after", "0d")
    assert kinds(copy) == [("01T00", "04T22", 0, True)]
    command("compact", copy, "--pack-after", "0d")
    assert kinds(copy) == [("01T00", "05T22", 0, True)]


@pytest.mark.parametrize("settings", [{"day_zone": "-05:00"}, {"period": 36}])
def test_a_day_that_goes_on_after_it_was_rounded_keeps_its_exact_mean(tmp_path, settings):
    settings |= {"tick": "1h"}
    whole, history = small_fleet(tmp_path / "whole", 9, **settings), small_fleet(tmp_path / "parts", 7, **settings)
    age(history.path, keep_exact="0d")
    write_days(history, range(7, 9))
    age(history.path, keep_exact="0d")
    assert_same(views(history.path, "daily"), views(whole.path, "daily"))


def test_long_ticks_store_no_daily_rows_and_the_view_says_that_it_is_rounded(tmp_path):
    age(small_fleet(tmp_path, 2, tick="3h").path, keep_exact="0d")
    assert not (tmp_path / "daily").exists()
    assert {row["rounding"] for row in views(tmp_path, "daily")["daily"]} == {5}


def test_a_pack_is_bounded_and_rounded_only_once(copy, monkeypatch):
    monkeypatch.setattr(ageing, "PACK_ROWS", 100)
    age(copy, keep_regions="0d")
    age(copy, keep_exact="0d", rounding=1)
    age(copy, keep_exact="0d", rounding=4)
    packs = packs_of(Folder(copy))
    assert (len(packs), {(pack.rows <= 100, pack.rounding) for pack in packs}) == (3, {(True, 1)})


def test_keep_cuts_through_packs_and_daily_rows(plain, copy):
    age(copy, keep_exact="0d")
    assert tidy(Folder(copy), keep=timedelta(2), merge=False).days_dropped == 2
    found = views(copy, "readings", "daily")
    assert {row["tick"].day for row in found["readings"]} == {row["day"].day for row in found["daily"]} == {3, 4, 5}
    assert not audit(copy).examples
    tidy(Folder(copy))
    assert kinds(copy) == [("03T00", "05T22", 5, True)]


def test_nothing_ages_before_a_copy_has_it(copy):
    record_reach(Folder(copy), "postgres", None)
    assert not age(copy, keep_exact="0d").aged
    record_reach(Folder(copy), "postgres", "2024-03-03T10:00:00Z")
    age(copy, pack_after="0d")
    assert kinds(copy) == [("01T00", "02T22", 0, True)]


def test_a_copy_that_begins_later_gets_the_packed_days(plain, copy):
    age(copy, pack_after="1d")
    (queue := LakeQueue(Folder(copy))).begin()
    queued = sum(pq.read_metadata(file).num_rows for file in queue.path.glob("*/assignments.*"))
    assert queued == len(plain[1]["reconstructed"])


@pytest.mark.parametrize("fault", ["page", "row", "statistic", "tick", "writer"])
def test_what_would_not_come_back_is_left_as_it_is(copy, monkeypatch, fault):
    if fault == "page":
        spoil_pages(Folder(copy).files("assignments")[0])
    elif fault == "tick":
        shutil.rmtree(copy / "ticks" / "2024-03-01")
    elif fault == "writer":
        monkeypatch.setattr(packing, "split", lambda values, split=packing.split: split(values + 1))
    else:
        rewrite(copy, "samples", list.pop if fault == "row" else lambda rows: rows[0].update(mean=0.0))
    files = Folder(copy).files("assignments")
    assert tidy(Folder(copy), ages=AgeSettings(pack_after="0d"), idle=True).damage
    assert (kinds(copy), Folder(copy).files("assignments")) == ([], files)


def test_signals_age_by_their_own_policies_and_an_old_format_is_raised(tmp_path):
    root, config = folder_of_signals(tmp_path / "out"), tmp_path / "ages.toml"
    for name in ("a", "b"):
        small_fleet(root / name, 2, tick="1d", format_version=2)
    config.write_text('pack_after = "0d"\n[signals.a]\n[signals.b]\nkeep_exact = "0d"\nrounding = 0.5\n')
    command("compact", root, "--config", config)
    assert [kinds(root / name)[0][2] for name in "ab"] == [0, 0.5]
    assert json.loads((root / "a" / "spacefluid.json").read_text())["format_version"] == 3


@pytest.mark.parametrize(
    ("settings", "flags", "cause"),
    [
        ({}, "--keep-exact 6m", "six months are 180d"),
        ({}, "--rounding 2", "goes with --keep-exact"),
        ({"store": "changes"}, "--pack-after 7d", "--store changes does not keep"),
        ({"metric": "distance"}, "--keep-exact 7d", "needs --rounding"),
    ],
)
def test_a_policy_that_would_do_harm_is_refused(tmp_path, settings, flags, cause):
    History(tmp_path, START, **settings)
    with pytest.raises(InputError, match=cause):
        command("compact", tmp_path, *flags.split())


def test_starting_afresh_removes_aged_days_but_not_the_users_files(aged, tmp_path):
    out = shutil.copytree(aged, tmp_path / "out")
    (out / "daily" / "report.parquet").write_text("mine")
    start_afresh(Folder(out))
    assert [path.name for path in (*out.rglob("*.parquet"), *out.glob("packed"))] == ["report.parquet"]
