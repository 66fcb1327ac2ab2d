"""The destination of Kafka messages: a queue of files on disk, which `kafka/outbox_sender.py` empties."""

from collections.abc import Mapping
from pathlib import Path

import pyarrow as pa

from .folder import Folder, move_in

OUTBOX = "outbox"


class Outbox:
    def __init__(self, folder: Folder) -> None:
        self._path = folder.outbox

    def stage(self, commit: Path, rows: Mapping[str, list[pa.Table]]) -> None:
        if parts := rows.get(OUTBOX):
            with pa.ipc.new_file(str(commit / OUTBOX), parts[0].schema) as file:
                file.write_table(pa.concat_tables(parts))

    def publish(self, commit: Path) -> None:
        move_in(dict.fromkeys(commit.glob(OUTBOX), self._path / f"{commit.name}.arrow"))

    def backlog(self) -> int:
        return len(list(self._path.glob("*.arrow")))
