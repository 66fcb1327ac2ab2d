"""Kills the service at seeded random moments while a stream is fed to it, and compares with an undisturbed run."""

import json
import os
import random
import signal
import subprocess
import threading
import time
from pathlib import Path

from support.service import HISTORY, PROGRAM, Service, Topic, history, ids, progress, waves, write_devices

DEVICES = ids(36)


def stream(ticks):
    """Devices that come and go, repeats, and bad messages of several kinds."""
    messages = []
    for tick in ticks:
        readings = waves(DEVICES, [tick], silence=0.15)
        stranger = {**readings[0], "device_id": "d999"}
        messages += [*readings, readings[-1], stranger, {**readings[1], "value": "high"}, b'{"device_id": "d0', None]
    return messages


def on_the_move(ticks):
    """The same stream with a second signal, from devices that wander. One more joins in each of the first ticks."""
    for tick in ticks:
        for message in [*stream([tick]), *waves([f"d{100 + tick % 30}"], [tick])]:
            if isinstance(message, dict):
                number = int(message["device_id"][1:])
                place = {"x": 1 + (number * 7 + tick) % 23, "y": 1 + number % 6} if number != 999 else {}
                message = message | place | {"other": (number + tick) % 40}
            yield message


def trial(topic, folder, *, kills, seed, flags=(), processes=(1,), compact=False, moving_signals=False):
    """Returns how many kills found the service in the middle of its work. Asserts that none left a trace."""
    signals = ["value", "other"] if moving_signals else [""]
    if moving_signals:
        (config := folder / "signals.toml").write_text("[signals.value]\n[signals.other]\noffsets = true\nabove = 30")
        flags = [*flags, "--config", config, "--positions", "latest"]
    chance = random.Random(seed)
    devices = write_devices(folder / "devices.csv", DEVICES)
    done, working = threading.Event(), threading.Event()

    def feed():
        with topic.producer() as producer:
            tick = 0
            while not done.wait(0.15 if moving_signals else 0.03):
                # A slow engine on a busy machine would pile up a backlog that outlasts the wait for the last drain.
                is_far_ahead = tick > progress(folder / "killed" / signals[0])["ticks"] + 40
                if (working.is_set() and not is_far_ahead) or tick < 10:
                    topic.send((on_the_move if moving_signals else stream)([tick]), producer=producer)
                    tick += 1

    feeder = threading.Thread(target=feed)
    feeder.start()
    # Nothing goes idle, so that no reading is late in either run.
    flags = [*flags, "--idle", "1h"]
    at_work = 0
    try:
        with Service(topic, devices, folder / "killed", *flags, "--snapshot-interval", "50ms") as service:
            for kill in range(kills):
                before = progress(service.out / signals[0])["ticks"]
                service.start("--processes", chance.choice(processes))
                service.wait(lambda: "Reading" in service.log)
                working.set()
                # Every fifth kill comes while it is still resuming.
                if kill % 5 != 4:
                    service.wait(lambda before=before: progress(service.out / signals[0])["ticks"] > before)
                    at_work += 1
                merging = _start_merging(service) if compact else None
                time.sleep(chance.uniform(0, 0.1 if merging else 0.6))
                _kill_one(service.process, chance)
                working.clear()
                if merging:
                    merging.kill()
                    merging.wait()
            done.set()
            feeder.join()
            service.drain("--processes", chance.choice(processes))
    finally:
        done.set()
    calm = Service(topic, devices, folder / "calm", *flags, "--samples-topic", f"{topic.name}.calm").drain()

    for name in signals:
        killed, tables = service.out / name, (*HISTORY, *["episodes"] * (name == "other"))
        expected = history(calm.out / name, tables)
        assert all(expected.values())
        for table, found in history(killed, tables).items():
            assert found == expected[table], f"{table} differs: {len(found)} rows against {len(expected[table])}"
        # A moving fleet gets a revision whenever a batch of ticks has new devices, and batches differ.
        batching = {"fleet_revision": None} if moving_signals else {}
        assert progress(killed) | batching == progress(calm.out / name) | batching
        # At least once, and a repeat is the same bytes under the same key.
        messages = (Topic(topic.address, f"{topic.name}.{name}") if name else topic).samples()
        sent = sorted((json.loads(value)["tick"], key.decode()) for key, value in set(messages))
        stored = [(row["tick"].isoformat().replace("+00:00", "Z"), row["region_id"]) for row in expected["samples"]]
        assert sent == stored
    return at_work


def _start_merging(service):
    """`compact`, caught at its work."""
    merging = subprocess.Popen([PROGRAM, "compact", service.out], stdout=subprocess.DEVNULL)
    while merging.poll() is None and not list((service.out / "state").glob("merging/*")):
        time.sleep(0.002)
    return merging


def _kill_one(process, chance):
    """Any one process of a cluster; the rest must end by themselves."""
    listing = Path(f"/proc/{process.pid}/task/{process.pid}/children")
    children = [int(pid) for pid in listing.read_text().split()] if listing.exists() else []
    os.kill(chance.choice([process.pid, *children]), signal.SIGKILL)
    assert process.wait(30) != 0
