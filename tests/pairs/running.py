"""Runs the program on a world, calmly or with a kill in the middle."""

import signal
import uuid
from pathlib import Path

from pairs.world import PARTITIONS
from support import program
from support.service import Topic, progress, wait_until


class Run:
    """One folder, and the topic that feeds it if it is a stream's."""

    def __init__(self, world, folder, address):
        self.world, self.folder, self.out = world, folder, folder / "out"
        self.topic, self.flags = Topic(address, f"test-{uuid.uuid4().hex[:12]}", PARTITIONS), []
        folder.mkdir()
        (folder / "settings.toml").write_text(world.toml())
        world.write_devices(folder / "devices.csv", world.ticks[0])

    def history_of(self, rule):
        return self.out / rule.name if len(self.world.rules) > 1 else self.out

    def calmly(self):
        """As a replay if that can be, so that the source too is seen to make no difference."""
        if not self.world.case.edit:
            self._finish(self._replay())
            return
        self._send_until_the_stop()
        self._finish(self._stream(), "--drain", "--keep-open")
        self._go_on()

    def through_a_kill(self):
        before = "--processes", self.world.case.processes
        after = "--processes", 3 - self.world.case.processes
        if self.world.case.source == "replay":
            script, arguments = Path(__file__).with_name("killed_at_a_tick.py"), self._replay()
            done = program.run(*arguments, *before, "--snapshot-interval", "10ms", script=script)
            assert done.returncode == -signal.SIGKILL, done.stderr
            self._finish(arguments, *after)
            return
        sent, log = self._send_until_the_stop(), self.folder / "killed.log"
        with log.open("w") as file, program.start(*self._stream(), *before, stdout=file, stderr=file) as service:

            def has_read_all():
                assert service.poll() is None, log.read_text()
                counts = [progress(self.history_of(rule)) for rule in self.world.rules]
                # A folder with no ticks would take the edit for a correction, and begin anew.
                return all(each["received"] == sent and (each["ticks"] or not self.world.case.edit) for each in counts)

            try:
                wait_until(has_read_all, 180, log.read_text)
            finally:
                service.kill()
        self._go_on(*after)

    def drain(self, messages):
        self.topic.create().send(messages, partition=0)
        return self._finish(self._stream(), "--drain")

    def _send_until_the_stop(self):
        self.topic.create()
        return self._send([reading for reading in self.world.readings if reading.time < self.world.stop])

    def _go_on(self, *flags):
        self.world.write_devices(self.folder / "devices.csv", self.world.stop)
        self._send([reading for reading in self.world.readings if reading.time >= self.world.stop])
        self._finish(self._stream(), "--drain", *flags)

    def _send(self, readings):
        with self.topic.producer() as producer:
            for home in range(PARTITIONS):
                own = [reading.text.encode() for reading in readings if int(reading.device_id[1:]) % PARTITIONS == home]
                self.topic.send(own, home, producer)
        return len(readings)

    def _common(self):
        files = "--config", self.folder / "settings.toml", "--devices", self.folder / "devices.csv"
        return [*files, "--out", self.out, *self.flags]

    def _replay(self):
        (file := self.folder / "readings.jsonl").write_text("".join(f"{each.text}\n" for each in self.world.readings))
        return ["replay", file, *self._common()]

    def _stream(self):
        # With no grace, the first open tick at the stop is the last that was sent. It has a reading of every device.
        source = "--brokers", self.topic.address, "--topic", self.topic.name, "--idle", "1h", "--grace", "0s"
        return ["run", *source, *self._common()]

    def _finish(self, arguments, *flags):
        done = program.run(*arguments, *flags)
        assert done.returncode == 0 and "Traceback" not in done.stderr, f"exit {done.returncode}\n{done.stderr}"
        return done
