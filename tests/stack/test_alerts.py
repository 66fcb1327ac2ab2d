import re
import subprocess
from pathlib import Path

import yaml
from support.service import Service, Topic, fetch, free_address, ids, waves, write_devices

from spacefluid.connectors.lake.queue import LakeQueue
from spacefluid.connectors.store.destination import record_reach
from spacefluid.connectors.store.folder import Folder

ROOT = Path(__file__).parents[2]
FOLDER = ROOT / "deploy" / "prometheus"
RULES = yaml.safe_load((FOLDER / "alerts.yml").read_text())["groups"][0]["rules"]


def promtool(*arguments):
    done = subprocess.run(["promtool", *arguments], cwd=FOLDER, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_rules_fire_when_they_should():
    promtool("check", "config", "prometheus.yml")
    promtool("test", "rules", "alerts_test.yml")


def test_each_alert_is_seen_to_fire_and_is_documented():
    cases = yaml.safe_load((FOLDER / "alerts_test.yml").read_text())["tests"]
    firing = {check["alertname"] for case in cases for check in case["alert_rule_test"] if check["exp_alerts"]}
    documented = set(re.findall(r"^\| `(\w+)`", (ROOT / "docs" / "alerts.md").read_text(), re.MULTILINE))
    assert {rule["alert"] for rule in RULES} == firing == documented


def test_a_running_service_has_every_metric_that_the_rules_use(broker, topic, tmp_path):
    used = set(re.findall(r'spacefluid_\w+(?:\{\w+="\w+"\})?', " ".join(rule["expr"] for rule in RULES)))
    readings, address = Topic(broker.address, topic).create(), free_address()
    readings.send(waves(ids(12), range(6)))
    with Service(readings, write_devices(tmp_path / "devices.csv", ids(12)), tmp_path / "out") as service:
        service.start("--http", address).wait_for(ticks=1)
        service.wait(lambda: "spacefluid_last_tick_seconds" in fetch(address, "/metrics")[1])
        # A folder has a copy's metrics only once that copy has begun.
        LakeQueue(Folder(service.out)).begin()
        record_reach(Folder(service.out), "postgres", None)
        page = fetch(address, "/metrics")[1]
    assert len(used) > len(RULES)
    assert [name for name in used if not re.search(rf"^{re.escape(name)}[ {{]", page, re.MULTILINE)] == []
