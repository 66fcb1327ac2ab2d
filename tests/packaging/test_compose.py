"""No Docker engine is needed: the files are checked against their schemas, and the commands run on this machine."""

import json
import re
import shlex
import subprocess
import sys
import tomllib
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from support.service import fetch, free_address, wait_until

ROOT = Path(__file__).parents[2]
SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


@pytest.mark.parametrize(
    ("file", "schema"),
    [
        ("docker-compose.yml", "compose-spec"),
        (".github/workflows/ci.yml", "github-workflows"),
        ("CITATION.cff", "citation-file-format"),
    ],
)
def test_a_file_follows_its_published_schema(file, schema):
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", schema, "--default-filetype", "yaml"]
    done = subprocess.run([*command, ROOT / file], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_ports_are_published_on_loopback_and_lead_to_a_listener():
    for service in SERVICES.values():
        mounted = "".join(file.read_text() for file in files_mounted_by(service) if file.is_file())
        listening = f"{service.get('command')} {service.get('environment')} {mounted}"
        for mapping in service.get("ports", []):
            host, _, inside = mapping.split(":")
            assert host == "127.0.0.1"
            assert re.search(rf"\b{inside}\b", listening)


def files_mounted_by(service):
    return [ROOT / volume.partition(":")[0] for volume in service.get("volumes", []) if volume.startswith("./")]


def test_mounted_files_exist():
    files = [file for service in SERVICES.values() for file in files_mounted_by(service)]
    assert files
    assert [file for file in files if not file.exists()] == []


def test_a_profile_is_optional_and_complete():
    usual = {name for name, service in SERVICES.items() if "profiles" not in service}
    assert usual == {"kafka", "fleet", "service", "map"}
    for service in SERVICES.values():
        for needed in set(service.get("depends_on", [])) - usual:
            assert SERVICES[needed]["profiles"] == service.get("profiles")


def test_the_image_has_the_extras_that_the_profiles_need():
    [extras] = re.findall(r"^ARG EXTRAS=(.*)", (ROOT / "Dockerfile").read_text(), re.MULTILINE)
    offered = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    profiles = {profile for service in SERVICES.values() for profile in service.get("profiles", [])}
    needed = {{"s3": "iceberg"}.get(profile, profile) for profile in profiles - {"monitoring"}}
    assert needed <= set(extras.split(",")) <= set(offered)


def test_compose_runs_the_kafka_that_the_tests_run():
    version = SERVICES["kafka"]["image"].partition(":")[2]
    assert f"<kafka.version>{version}<" in (ROOT / "scripts" / "kafka" / "pom.xml").read_text()


def test_every_dependency_is_pinned_within_its_range():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    constraints = (ROOT / "constraints.txt").read_text()
    assert "://" not in constraints
    pins = re.findall(r"^([\w.-]+)==(\S+)", constraints, re.MULTILINE)
    for group in (project["dependencies"], *project["optional-dependencies"].values()):
        for wanted in map(Requirement, group):
            versions = [version for name, version in pins if name == canonicalize_name(wanted.name)]
            assert versions, f"{wanted} is not pinned: run make constraints"
            assert all(version in wanted.specifier for version in versions), f"{wanted}: run make constraints"


def test_the_services_commands_work_together(tmp_path, broker, topic, spacefluid):
    here = {
        "kafka:9092": broker.address,
        " readings": f" {topic}",
        " /": f" {tmp_path}/",
        "0.0.0.0:9100": (metrics := free_address()),
        "0.0.0.0:8050": (page := free_address()),
    }

    def start(name):
        command = re.sub("|".join(map(re.escape, here)), lambda found: here[found[0]], SERVICES[name]["command"])
        assert "0.0.0.0" not in command
        process = stack.enter_context(subprocess.Popen([spacefluid.program, *shlex.split(command)]))
        stack.callback(process.kill)
        return process

    with ExitStack() as stack:
        processes = [start("fleet"), start("map")]
        wait_until((tmp_path / SERVICES["fleet"]["healthcheck"]["test"][-1].lstrip("/")).exists)
        processes.append(start("service"))
        wait_until(lambda: any((tmp_path / "data" / "regions" / "ticks").glob("*/*.parquet")), 180)
        assert fetch(metrics, "/healthz")[0] == 200
        wait_until(lambda: fetch(page, "/")[0] == 200)

        topics = ["--brokers", broker.address, "--topic", topic, "--assignments-topic", f"{topic}.assignments"]
        newest = wait_until(lambda: spacefluid("follow", *topics, "--from", "latest", "--drain").stdout)
        assert len(json.loads(newest.splitlines()[0])["assignments"]) == 1000
        for process in processes:
            process.terminate()
        assert [process.wait(15) for process in processes] == [0, 0, 0]
