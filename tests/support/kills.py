"""Kills the service at seeded random moments while a stream is fed to it, and compares with an undisturbed run."""

import json
import os
import random
import signal
import subprocess
import threading
import time
from pathlib import Path

from support.service import PROGRAM, Service, history, ids, progress, waves, write_devices

DEVICES = ids(36)


def stream(ticks):
    """Devices that come and go, repeats, and bad messages of several kinds."""
    messages = []
    for tick in ticks:
        readings = waves(DEVICES, [tick], silence=0.15)
        stranger = {**readings[0], "device_id": "d999"}
        messages += [*readings, readings[-1], stranger, {**readings[1], "value": "high"}, b'{"device_id": "d0', None]
    return messages


def trial(topic, folder, *, kills, seed, flags=(), processes=(1,), compact=False):
    """Returns how many kills found the service in the middle of its work. Asserts that none left a trace."""
    chance = random.Random(seed)
    devices = write_devices(folder / "devices.csv", DEVICES)
    done, working = threading.Event(), threading.Event()

    def feed():
        with topic.producer() as producer:
            tick = 0
            while not done.wait(0.03):
                if working.is_set() or tick < 10:
                    topic.send(stream([tick]), producer=producer)
                    tick += 1

    feeder = threading.Thread(target=feed)
    feeder.start()
    # Nothing goes idle, so that no reading is late in either run.
    flags = [*flags, "--idle", "1h"]
    at_work = 0
    try:
        with Service(topic, devices, folder / "killed", *flags, "--snapshot-interval", "50ms") as service:
            for kill in range(kills):
                before = progress(service.out)["ticks"]
                service.start("--processes", chance.choice(processes))
                service.wait(lambda: "Reading" in service.log)
                working.set()
                # Every fifth kill comes while it is still resuming.
                if kill % 5 != 4:
                    service.wait_for(ticks=before + 1)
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

    expected = history(calm.out)
    assert all(expected.values())
    for table, found in history(service.out).items():
        assert found == expected[table], f"{table} differs: {len(found)} rows against {len(expected[table])}"
    assert progress(service.out) == progress(calm.out)
    # At least once, and a repeat is the same bytes under the same key.
    sent = sorted((json.loads(value)["tick"], key.decode()) for key, value in set(topic.samples()))
    assert sent == [(row["tick"].isoformat().replace("+00:00", "Z"), row["region_id"]) for row in expected["samples"]]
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
