"""A private PostgreSQL on loopback, and the comparison of its tables with a folder's views.

with Postgres() as server:
    url = server.url        # for --postgres
    server.rows("TABLE spacefluid.latest")
"""

import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import psycopg

from spacefluid.sql import snapshot

from .service import free_address, wait_until

USER, PASSWORD = "fluid", "open-sesame-71"
COPIED = {
    "device_values": ("reconstructed", "tick, device_id, value, estimate, region_id"),
    "samples": ("samples", "tick, region_id, leader_id, value, sampled_at, size, mean, std, min, max, max_error"),
    "episodes": ("episodes", "tick, episode_id, members, size, peak, centre_lat, centre_x, side, started, absorbed"),
    "ticks": ("ticks", "tick, devices, regions, tolerance, rounding"),
    "devices": ("devices", "from_tick, device_id, to_tick, removed"),
}


def program(name):
    """Debian keeps the server's programs off the PATH."""
    found = [*sorted(Path("/usr/lib/postgresql").glob(f"*/bin/{name}")), shutil.which(name)]
    assert found[0], f"These tests need PostgreSQL's {name}; install the package postgresql."
    return str(found[0])


class Postgres:
    """`settings` are the server's, as NAME=VALUE. It does not sync by default, since no test cuts the power."""

    def __init__(self, *settings):
        self._settings = settings or ("fsync=off",)
        self.address = free_address()
        self.url = f"postgresql://{USER}:{PASSWORD}@{self.address}/postgres"
        # It refuses to run as root.
        self._user = {"user": "nobody"} if os.geteuid() == 0 else {}

    def __enter__(self):
        self.folder = Path(tempfile.mkdtemp(prefix="spacefluid-postgres-"))
        (self.folder / "password").write_text(PASSWORD)
        if self._user:
            shutil.chown(self.folder, "nobody")
        flags = ["--no-sync", "--auth=scram-sha-256", "--pwfile=password", "--encoding=UTF8", "--locale=C"]
        command = [program("initdb"), *flags, "-U", USER, "data"]
        subprocess.run(command, cwd=self.folder, check=True, stdout=subprocess.DEVNULL, **self._user)
        return self.start()

    def __exit__(self, *_):
        self.kill()
        shutil.rmtree(self.folder)

    def start(self):
        host, port = self.address.split(":")
        settings = (f"listen_addresses={host}", f"port={port}", "unix_socket_directories=", *self._settings)
        command = [program("postgres"), "-D", "data", *(f"--{setting}" for setting in settings)]
        with (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen(command, cwd=self.folder, stderr=log, **self._user)
        wait_until(self._answers)
        return self

    def _answers(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()
        with suppress(psycopg.OperationalError):
            return self.rows("SELECT 1")

    def kill(self):
        """As in a crash: it writes nothing more, and recovers at the next start."""
        self.process.send_signal(signal.SIGQUIT)
        self.process.wait()

    @contextmanager
    def frozen(self):
        main = self.process.pid
        os.kill(main, signal.SIGSTOP)
        processes = [main, *map(int, Path(f"/proc/{main}/task/{main}/children").read_text().split())]
        try:
            for process in processes:
                os.kill(process, signal.SIGSTOP)
            yield
        finally:
            for process in reversed(processes):
                os.kill(process, signal.SIGCONT)

    def connect(self):
        return psycopg.connect(self.url, autocommit=True, options="-c timezone=UTC")

    def rows(self, query, *parameters):
        with self.connect() as connection:
            cursor = connection.execute(query, parameters or None)
            return cursor.fetchall() if cursor.description else None

    def last_tick(self, schema):
        with suppress(psycopg.errors.UndefinedTable):
            return self.rows(f'SELECT min(last_tick) FROM "{schema}".progress')[0][0]

    def assert_equals(self, folder, schema="spacefluid", signal="value"):
        """Each table has the rows of its view, each once."""
        with snapshot(folder) as views:
            for table, (view, columns) in COPIED.items():
                expected = views.sql(f"SELECT {columns} FROM {view} ORDER BY 1, 2").to_arrow_table().to_pylist()
                found = self.rows(f'SELECT {columns} FROM "{schema}".{table} WHERE signal = %s ORDER BY 1, 2', signal)
                assert found == [tuple(row.values()) for row in expected], table
                assert found or table in ("episodes", "samples")
