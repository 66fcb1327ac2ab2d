"""The real fleets, against figures from an independent plain-Python implementation of the design."""

import gzip

import pytest
from support.service import history

from spacefluid.flows.replay import replay
from spacefluid.flows.runtime.interruption import Interruption
from spacefluid.schemas.settings import ReplaySettings
from spacefluid.sql import connect

FLEETS = {"airbox": ("1h", 10), "europe": ("1d", 10), "highways": ("5m", 8)}
# Samples with the paper's metric and strength, and with ours.
AFRESH = {"airbox": (84_467, 49_440), "europe": (12_795, 6_994), "highways": (67_255, 44_154)}
# Shares of all readings: samples, and changed samples plus moves.
HELD = {"airbox": (0.151, 0.060 + 0.114), "europe": (0.126, 0.080 + 0.161), "highways": (0.104, 0.030 + 0.061)}

CHANGES = """
SELECT (SELECT count(*) FROM samples now LEFT JOIN samples before
          ON before.region_id = now.region_id AND before.tick = now.tick - $tick
        WHERE before.value IS DISTINCT FROM now.value)
     + (SELECT count(*) FROM assignments now JOIN assignments before
          ON before.device_id = now.device_id AND before.tick = now.tick - $tick
        WHERE before.region_id <> now.region_id)
"""


@pytest.fixture(params=FLEETS)
def fleet(request, shared):
    return shared / "fleets" / request.param


def settings_for(fleet, out, **changed):
    tick, tolerance = FLEETS[fleet.name]
    links = fleet / "links.csv" if (fleet / "links.csv").exists() else None
    return ReplaySettings(
        devices=fleet / "devices.csv", links=links, tick=tick, tolerance=tolerance, retain=0, out=out, **changed
    )


def test_region_counts_with_the_paper_s_rule_and_with_ours(fleet, tmp_path, spacefluid):
    for rule, expected in zip(({"metric": "diff", "strength": "value"}, {}), AFRESH[fleet.name], strict=True):
        settings = settings_for(fleet, tmp_path / str(expected), hold=False, **rule)
        assert replay([fleet / "readings.csv.gz"], settings, Interruption()).samples == pytest.approx(
            expected, rel=0.005
        )
        spacefluid("check", settings.out)


def test_hold_keeps_samples_and_changes_low(fleet, tmp_path, spacefluid):
    settings = settings_for(fleet, tmp_path)
    counts = replay([fleet / "readings.csv.gz"], settings, Interruption())
    [changes] = connect(tmp_path).execute(CHANGES, {"tick": settings.tick}).fetchone()
    assert counts.samples / counts.received <= 1.05 * HELD[fleet.name][0]
    assert changes / counts.received <= 1.05 * HELD[fleet.name][1]
    spacefluid("check", tmp_path)


def test_rounds_write_what_settled_writes(fleet, tmp_path):
    header, *lines = gzip.decompress((fleet / "readings.csv.gz").read_bytes()).decode().splitlines()
    times = set(sorted({line.split(",")[1] for line in lines})[:48])
    readings = tmp_path / "readings.csv"
    readings.write_text("\n".join([header, *(line for line in lines if line.split(",")[1] in times)]))
    written = []
    keyed = {"engine": "rounds", "key_by_device": True, "workers": 2}
    for name, flags in ("settled", {}), ("one", {"engine": "rounds"}), ("two", keyed):
        assert replay([readings], settings_for(fleet, tmp_path / name, hold=False, **flags), Interruption()).ticks == 48
        written.append(history(tmp_path / name, ["assignments", "samples"]))
    assert written[0] == written[1] == written[2]
    assert history(tmp_path / "one", ["ticks"]) == history(tmp_path / "two", ["ticks"])
