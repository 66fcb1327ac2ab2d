"""The commands, on the lowest version of each direct dependency that pyproject.toml allows."""

import json
import shlex
import tomllib

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version
from support.installing import ROOT, UV, copy_sources, install, run
from support.lake import describe_catalog
from support.service import history

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = {name: needs for name, needs in PROJECT["optional-dependencies"].items() if name not in ("bench", "dev")}
DIRECT = [Requirement(line) for group in (PROJECT["dependencies"], *EXTRAS.values()) for line in group]
RULE = "--devices fleet/devices.csv --tick 1h --tolerance 5"

pytestmark = pytest.mark.timeout(900)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("lowest")
    # What our dependencies need in turn is as new as they allow, as it would be for a user.
    install(
        home,
        "--resolution",
        "lowest-direct",
        f"{copy_sources(home / 'sources')}[{','.join(EXTRAS)}]",
        *map(str, DIRECT),
    )
    return home


@pytest.fixture(scope="module")
def lowest(home):
    def command(line):
        return run(home / "venv/bin/spacefluid", *shlex.split(line), cwd=home)

    command("simulate --devices 60 --ticks 12 --out fleet")
    command(f"replay fleet/readings.csv {RULE} --out replayed")
    return command


def test_each_lower_bound_is_what_was_installed(home):
    listed = json.loads(run(*UV[:-1], "pip", "list", "--python", "venv", "--format", "json", cwd=home))
    installed = {canonicalize_name(package["name"]): Version(package["version"]) for package in listed}
    for wanted in DIRECT:
        (bound,) = (Version(limit.version) for limit in wanted.specifier if limit.operator in (">=", "=="))
        assert installed[canonicalize_name(wanted.name)] == bound, f"{wanted} cannot be had at its lower bound"


def test_the_demo_runs_and_its_folder_can_be_queried_and_checked(lowest):
    lowest("demo --out demo")
    assert "The promise holds" in lowest("check demo")
    views = [found["name"] for found in json.loads(lowest("sql demo --format json")) if "macro" not in found["kind"]]
    assert lowest(f"sql demo '{'; '.join(f'FROM {name} LIMIT 3' for name in views)}'")
    for style in ("table", "csv", "json"):
        assert "2025-06-01T00:00:00Z" in lowest(f"sql demo 'FROM tick_metrics ORDER BY tick' --format {style}")


@pytest.mark.parametrize("flags", ["", "--fewest", "--offsets --store changes", "--engine rounds"])
def test_a_replay_writes_the_rows_of_the_pinned_versions(lowest, home, spacefluid, tmp_path, flags):
    replay = f"replay fleet/readings.csv {RULE} {flags} --out {tmp_path}"
    lowest(f"{replay}/lowest")
    spacefluid(*shlex.split(f"{replay}/pinned"), cwd=home)
    tables = [folder.name for folder in (tmp_path / "pinned").glob("*/") if folder.name != "state"]
    assert history(tmp_path / "lowest", tables) == history(tmp_path / "pinned", tables)
    assert " in 12 ticks" in lowest(f"check {tmp_path}/lowest")


@pytest.mark.parametrize(
    "line",
    [
        "--help",
        "run --help",
        "inspect fleet/readings.csv",
        "tune fleet/readings.csv --devices fleet/devices.csv --tick 1h",
        "report replayed --out map.html",
        "export replayed --out regions.geojson",
        "compact replayed",
        "replay replayed --tolerance 3 --out rebuilt",
    ],
)
def test_the_other_commands_run(lowest, line):
    lowest(line)


def test_the_lake_can_be_written_and_queried(lowest, home, monkeypatch):
    describe_catalog(monkeypatch, "disk", uri=f"sqlite:///{home}/catalog.db", warehouse=home / "lake")
    lowest(f"replay fleet/readings.csv {RULE} --out copied --iceberg disk.air")
    assert lowest("sql iceberg:disk.air 'SELECT count(*) FROM reconstructed' --format csv").split()[-1] == "720"


@pytest.mark.parametrize("client", ["kafka-python", "confluent"])
def test_a_stream_gives_the_replay_s_rows(lowest, home, broker, topic, client):
    kafka = f"--brokers {broker.address} --topic {topic} --client {client}"
    lowest(f"publish fleet/readings.csv {kafka}")
    lowest(f"run {kafka} {RULE} --out {client} --drain --http 127.0.0.1:0")
    assert history(home / client, ["assignments", "samples"]) == history(home / "replayed", ["assignments", "samples"])
    assert len(lowest(f"follow {kafka} --drain").splitlines()) == 12
