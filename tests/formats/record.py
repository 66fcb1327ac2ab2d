"""Records what a release stores and offers, under releases/NAME. Run it with the Python that has the release installed:

    PYTHONPATH=tests RELEASE/bin/python -P -m formats.record NAME BROKER REFERENCE_FLEETS [SCENARIO...]

With scenarios named, it records only their folders. A recording is never rewritten.
The release itself has to resume each folder before it is kept.
"""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import uuid
from pathlib import Path

from support.service import PROGRAM, ids

from . import ages, folders, interface, scenarios

# The program, frozen before each change to its folder. Python's audit hooks need no name from inside the release.
FREEZING = """
import signal, sys
from spacefluid.cli import main

def freeze(event, arguments):
    if event in ("os.rename", "os.remove") or (event == "open" and "/staging/" in str(arguments[0])):
        signal.raise_signal(signal.SIGSTOP)

sys.addaudithook(freeze)
main()
"""


def run(*arguments):
    subprocess.run([PROGRAM, *map(str, arguments)], check=True, stdout=subprocess.DEVNULL)


def kill_when(wanted, out, arguments):
    command = [sys.executable, "-P", "-c", FREEZING, *map(str, arguments), "--snapshot-interval", "10ms"]
    with subprocess.Popen(command) as process:
        try:
            while True:
                assert os.WIFSTOPPED(os.waitpid(process.pid, os.WUNTRACED)[1]), f"never found that {wanted.__name__}"
                state = scenarios.durable(out) if (out / "state/recovery").exists() else {}
                if state.get("tables") and wanted(out, state):
                    return
                process.send_signal(signal.SIGCONT)
        finally:
            process.kill()


def new_topic():
    return f"test-{uuid.uuid4().hex[:12]}"


def write_plan(folder, plan):
    (folder / "plan.json").write_text(json.dumps(plan))


def record_stream(folder, address, flags, phases, wanted, killed):
    topic = new_topic()
    stems = [f"{topic}.{signal}" for signal in scenarios.SIGNALS] if folders.config_of(folder) else [topic]
    outputs = {f"{stem}.samples": "--samples-on-change" in flags for stem in stems}
    if "--feed-topic" in flags:
        outputs[f"{topic}{folders.FEED}"] = False
    if "--assignments-topic" in flags:
        outputs[f"{topic}.moves"] = True
    plan = {"topic": topic, "flags": [*flags.format(topic=topic).split(), "--idle", "1h"], "phases": phases}
    write_plan(folder, plan := plan | {"outputs": outputs})
    calm = folders.Stream(folder, address, topic)
    metrics = calm.run_undisturbed("undisturbed")
    plan["expected"] = calm.output()

    stream = folders.Stream(folder, address, fresh := new_topic())
    with stream.service("out") as service, stream.topic.producer() as producer:
        for phase in phases[:-1]:
            stream.edit_fleet(phase)
            stream.send(phase["messages"], producer)
            if killed and phase is phases[-2]:
                place = ["--brokers", address, "--topic", fresh, "--devices", service.devices, "--out", service.out]
                rule = ["--tick", "1m", "--tolerance", 5, *stream.plan["flags"], *folders.config_of(folder)]
                kill_when(wanted, service.out, ["run", *place, *rule, "--drain", "--keep-open"])
            else:
                service.drain("--keep-open")
    state = scenarios.durable(service.out)
    assert wanted(service.out, state)
    plan = json.loads(json.dumps(plan).replace(topic, fresh))
    plan |= {"sent": stream.output(), "offsets": state["admit"]["offsets"], "topic_ids": stream.topic_ids()}
    write_plan(folder, plan)
    for log in folder.glob("*.log"):
        log.unlink()

    with tempfile.TemporaryDirectory() as scratch:
        trial = folders.Stream(shutil.copytree(folder, Path(scratch, "trial")), address, new_topic())
        trial.resume()
        trial.assert_as_released("out")
    return metrics


def record_replay(folder, flags, readings, wanted):
    write_plan(folder, {"flags": ["--tick", "1m", "--tolerance", "5", *flags.split()]})
    with (folder / "readings.csv").open("w") as file:
        writer = csv.DictWriter(file, readings[0], lineterminator="\n")
        writer.writeheader()
        writer.writerows(readings)
    (folder / "devices.csv").write_text(scenarios.device_table(ids(12)))
    run(*folders.replay_arguments(folder, "undisturbed"))
    kill_when(wanted, folder / "out", folders.replay_arguments(folder, "out"))
    with tempfile.TemporaryDirectory() as scratch:
        trial = shutil.copytree(folder, Path(scratch, "trial"))
        run(*folders.replay_arguments(trial, "out"))
        folders.assert_same_history(trial / "out", trial / "undisturbed")


def record_fleets(fleets, scratch):
    for fleet, flags in scenarios.FLEETS.items():
        for rule in scenarios.RULES:
            run(*folders.fleet_arguments(fleets / fleet, f"{flags} {rule}", out := scratch / f"{fleet}{rule}"))
            yield f"{fleet} {flags} {rule}", folders.digests(out)


def record(name, address, fleets, scratch, only):
    release = Path(__file__).with_name("releases") / name
    assert not release.exists(), f"{release} is recorded already"
    made, lines = scratch / name, {*interface.commands(), *interface.python_names(), *interface.messages()}
    made.mkdir()
    for scenario in only or (*scenarios.STREAMS, *scenarios.REPLAYS, ages.NAME):
        print(f"Recording {scenario}.", flush=True)
        (folder := scratch / scenario).mkdir()
        if scenario == ages.NAME:
            ages.record(folder, made)
            continue
        if "signals" in scenario:
            (folder / "signals.toml").write_text(scenarios.SIGNAL_TABLES)
        if scenario in scenarios.STREAMS:
            metrics = record_stream(folder, address, *scenarios.STREAMS[scenario])
        else:
            record_replay(folder, *scenarios.REPLAYS[scenario])
        if scenario == folders.EXAMPLE:
            out = folder / "undisturbed"
            lines |= {*interface.tables(out), *interface.views(out), *interface.routes(out)}
            lines |= set(folders.metric_lines(metrics))
        shutil.make_archive(made / scenario, "xztar", folder, owner="root", group="root")
    if not only:
        (made / "interface.txt").write_text("".join(f"{line}\n" for line in sorted(lines)))
        (made / "fleets.json").write_text(json.dumps(dict(record_fleets(fleets, scratch)), indent=1) + "\n")
    shutil.copytree(made, release)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory:
        record(sys.argv[1], sys.argv[2], Path(sys.argv[3]), Path(directory), sys.argv[4:])
