"""The contract that every destination keeps."""

import shutil
from datetime import UTC, datetime

import pyarrow as pa
import pytest

from spacefluid.connectors.store.commits import DESTINATIONS
from spacefluid.connectors.store.folder import Folder
from spacefluid.schemas.tables import TICKS

ROWS = {
    "ticks": [pa.Table.from_pylist([{"tick": datetime(2024, 3, day, tzinfo=UTC)} for day in (1, 2)], TICKS)],
    "outbox": [pa.table({"value": [b"{}"]})],
}


@pytest.fixture(params=DESTINATIONS)
def destination(request, tmp_path):
    (tmp_path / "out/state/lake").mkdir(parents=True)
    return request.param(Folder(tmp_path / "out"))


def stage_all(commit):
    """One may take over what another has staged."""
    for destination in DESTINATIONS:
        destination(Folder(commit.with_name("out"))).stage(commit, ROWS)


@pytest.fixture
def commit(tmp_path):
    (tmp_path / "000000000007").mkdir()
    return tmp_path / "000000000007"


def published(tmp_path):
    return {file: file.read_bytes() for file in tmp_path.glob("out/**/*") if file.is_file()}


def test_staging_shows_nothing(destination, commit, tmp_path):
    stage_all(commit)
    assert list(commit.iterdir())
    assert (published(tmp_path), destination.backlog()) == ({}, 0)


def test_a_commit_that_comes_again_counts_once(destination, commit, tmp_path):
    stage_all(commit)
    shutil.copytree(commit, tmp_path / "copy")
    destination.publish(commit)
    once = published(tmp_path), destination.backlog()
    assert once[0]
    assert once[1] <= 1
    destination.publish(commit)
    # A power cut may bring back names that were already moved.
    shutil.copytree(tmp_path / "copy", commit, dirs_exist_ok=True)
    destination.publish(commit)
    assert (published(tmp_path), destination.backlog()) == once


def test_the_files_of_others_are_left_alone(destination, commit):
    destination.stage(commit, {"another": ROWS["ticks"]})
    (commit / "another").write_text("theirs")
    destination.publish(commit)
    assert (commit / "another").read_text() == "theirs"
