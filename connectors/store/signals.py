"""A folder of signals: an ordinary folder for each, and the state of the one flow that feeds them all."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ...schemas.errors import InputError, SpacefluidError
from .claim import has_history, owning, start_afresh, write_manifest
from .folder import SIGNALS, Folder, Manifest, remove, replace_file, sync
from .replacement import finish_replacing


@contextmanager
def owning_signals(root: Folder) -> Iterator[None]:
    """Like `owning`. Nothing stays if no signal's folder came of it."""
    with owning(root, of_signals=True):
        finish_replacing(root)
        if not root.holds_signals:
            if has_history(root):
                raise InputError(f"{root.path} holds the history of a single signal; use another --out for several.")
            start_afresh(root)
            write_manifest(root, Manifest(settings={}, source={"kind": SIGNALS}))
        try:
            yield
        finally:
            if not root.signals():
                remove(root.manifest_file)


def shared_lanes(root: Folder, wanted: int) -> int:
    """The first start fixes them for all signals."""
    if "lanes" not in (source := root.stored_manifest().source):
        write_manifest(root, Manifest(settings={}, source=source | {"lanes": wanted}))
    return source.get("lanes", wanted)


def join_flow(root: Folder, member: Folder) -> None:
    """A signal's steps are stored under a key that goes with its folder, so one that begins anew finds no old state."""
    if not _is_member(root, member):
        (members := root.state / "members").mkdir(exist_ok=True)
        (members / (key := secrets.token_hex(4))).touch()
        sync(members)
        replace_file(member.state / "member", key.encode())


def member_key(member: Folder) -> str | None:
    with suppress(FileNotFoundError):
        return (member.state / "member").read_text()


def require_recovery(root: Folder, member: Folder) -> None:
    """For a stream's folder that has history. `root` is the folder itself unless it is one of several signals."""
    if root == member and member_key(member):
        raise InputError(f"{member.path} is one of several signals; give the folder above it, and their --config.")
    if root != member and not _is_member(root, member):
        raise InputError(f"{member.path} was not made by the service of {root.path}, so it cannot go on there.")
    if not (root.state / "recovery").exists():
        raise SpacefluidError(f"{root.state / 'recovery'} is missing; restore the whole folder, or use a new --out.")


def _is_member(root: Folder, member: Folder) -> bool:
    return (key := member_key(member)) is not None and (root.state / "members" / key).exists()
