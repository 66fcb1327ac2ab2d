"""The files of messages on disk: those that wait, how far each has got, and those that are kept for a refill."""

import json
import time
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path

import pyarrow as pa

from ....schemas.broker import TopicKind
from ....schemas.errors import SpacefluidError
from ...store.folder import Folder, move_in, replace_file
from .rows import OUTBOX, Kind, still_standing

# Commits are numbered from 1, so this one goes first.
_REFILL = f"{0:012d}.arrow"
_MOST_SENT_FILES = 100
_SPARE_BYTES = 1 << 20


class OutboxFiles:
    def __init__(self, folder: Folder, topics: Mapping[str, TopicKind]) -> None:
        self.path, self._sent, self._topics = folder.outbox, folder.state / "sent", topics

    def waiting(self) -> list[Path]:
        return sorted(self.path.glob("*.arrow"))

    def backlog(self) -> tuple[int, int, float]:
        """How many files wait, their bytes, and the seconds for which the oldest has."""
        sizes, oldest = [], time.time()
        for file in self.waiting():
            with suppress(FileNotFoundError):
                found = file.stat()
                sizes.append(found.st_size)
                oldest = min(oldest, found.st_mtime)
        return len(sizes), sum(sizes), time.time() - oldest

    def acknowledged(self, file: Path) -> int:
        """Rows of the file. The note is not synced, since losing it only repeats them."""
        with suppress(FileNotFoundError, ValueError):
            return int(file.with_suffix(".acknowledged").read_bytes())
        return 0

    def acknowledge(self, file: Path, rows: int) -> None:
        file.with_suffix(".noting").write_text(str(rows))
        file.with_suffix(".noting").replace(file.with_suffix(".acknowledged"))

    def retire(self, file: Path) -> None:
        """Call once all of it is acknowledged."""
        file.with_suffix(".acknowledged").unlink(missing_ok=True)
        if file.name == _REFILL:
            file.unlink()
            return
        move_in({file: self._sent / file.name})
        files = self._sent_files()
        first, *later = (file.stat().st_size for file in files)
        if len(files) > _MOST_SENT_FILES or sum(later) > first + _SPARE_BYTES:
            # It restates all that it replaces, so a crash that leaves those behind does no harm.
            _write(files[-1], self.standing(self._topics, with_marker=True))
            for replaced in files[:-1]:
                replaced.unlink()

    def standing(self, names: Collection[str], *, with_marker: bool = False) -> pa.Table:
        sent = pa.concat_tables([OUTBOX.empty_table(), *map(read_outbox, self._sent_files())])
        rows = still_standing(sent, {name: kind for name, kind in self._topics.items() if name in names})
        if len(rows) and rows["kind"][-1].as_py() == Kind.MARKER:
            marked = json.loads(rows["value"][-1].as_py())["offsets"].keys()
            if not (with_marker and marked <= self._topics.keys() and marked & set(names)):
                return rows[:-1]
        return rows

    def refill(self, names: Collection[str]) -> None:
        """Puts what stands in these topics first in the queue. What was sent of the file after it is sent again."""
        file = self.path / _REFILL
        earlier = read_outbox(file)["topic"].unique().to_pylist() if file.exists() else []
        for note in self.path.glob("*.acknowledged"):
            note.unlink()
        if len(rows := self.standing([*names, *earlier], with_marker=True)):
            _write(file, rows)

    def _sent_files(self) -> list[Path]:
        return sorted(self._sent.glob("*.arrow"))


def read_outbox(file: Path) -> pa.Table:
    try:
        with pa.OSFile(str(file)) as stored:
            return pa.ipc.open_file(stored).read_all()
    except pa.ArrowInvalid:
        raise SpacefluidError(f"{file} is damaged; restore the folder from a backup.") from None


def _write(file: Path, rows: pa.Table) -> None:
    with pa.ipc.new_file(sink := pa.BufferOutputStream(), rows.schema) as writer:
        writer.write_table(rows)
    replace_file(file, sink.getvalue().to_pybytes())
