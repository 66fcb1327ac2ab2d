"""Decides whether a stream goes on in its folder, begins there anew, or is refused."""

import logging
from typing import Any

from ..connectors.store.claim import (
    LIMITS,
    SCREENING,
    begin,
    changed_setting,
    has_history,
    start_afresh,
    stored_settings,
)
from ..connectors.store.fleets import Fleets, is_same
from ..connectors.store.folder import Folder, Manifest, remove
from ..connectors.store.replacement import replacement_of
from ..connectors.store.signals import join_flow, member_key, require_recovery
from ..connectors.store.upgrade import upgrade
from ..connectors.store.upkeep import repair
from ..sampler.fleet.topology import Topology
from ..schemas.errors import InputError
from ..schemas.settings import Settings
from ..schemas.tables import tables_of
from .cluster.context import ProcessContext

_CHANGEABLE = ("tolerance", *LIMITS)

_log = logging.getLogger(__name__)


def refuse_other_history(member: ProcessContext, *, joining: bool = False) -> None:
    """Refuses settings under which the stored rows would mean something else. `joining` is for a cluster's others."""
    folder, settings = member.folder, member.stream
    if not joining and not has_history(folder):
        return
    stored, passing = folder.manifest(), list(SCREENING)
    if not joining:
        passing += ["tolerance"] if settings.change_tolerance else []
        # A first limit contradicts nothing.
        passing += LIMITS if settings.change_limits or "episodes" not in tables_of(stored.settings) else []
    changed = changed_setting(stored, settings, passing)
    if (topic := stored.source.get("topic")) == settings.topic and not changed:
        if not joining:
            require_recovery(member.root.folder, folder)
        return
    made = f"with {changed or f'--topic {topic}, not {settings.topic}'}" if topic else "by a replay"
    advice = "its history cannot go on so. Use another --out for a new one"
    if topic == settings.topic and not joining and not changed_setting(stored, settings, (*passing, *_CHANGEABLE)):
        flag = "--change-tolerance" if changed_setting(stored, settings, (*passing, *LIMITS)) else "--change-limits"
        advice = f"give {flag} to go on with the new one from the next tick, or use another --out"
    raise InputError(f"{folder.path} was made {made}; {advice}.")


def stored_start(folder: Folder, settings: Settings) -> dict[str, Any] | None:
    """Where the folder's stream began. None if it begins now, as it does with another --from before its first tick."""
    source = folder.manifest().source if folder.manifest_file.exists() else {}
    if source.get("topic") != settings.topic:
        return None
    if "start" in settings.model_fields_set and settings.start != source["from"]:
        if not has_history(folder):
            return None
        said = "--from is passed over: %s began from %s, and goes on from where it stopped."
        _log.warning(said, folder.path, source["from"])
    return source


def open_stream(member: ProcessContext, topology: Topology, source: dict[str, Any]) -> None:
    """Call as the folder's owner, once `refuse_other_history` has passed."""
    folder, settings = member.folder, member.stream
    resumed = folder.manifest() if has_history(folder) else None
    if resumed or _is_same_start(member, topology, source):
        repair(folder)
        upgrade(folder)
        remove(replacement_of(folder).path)
        if (before := folder.manifest().settings["tolerance"]) != settings.tolerance:
            _log.info("The tolerance goes from %g to %g with the next tick.", before, settings.tolerance)
        if changed := changed_setting(folder.manifest(), settings, (*SCREENING, "tolerance")):
            _log.info("The rule of episodes changes with the next tick. Earlier ticks keep %s.", changed)
    else:
        # Nothing can contradict the new settings yet, and what the old ones rejected is read again.
        start_afresh(folder, source)
    if member.parent:
        join_flow(member.parent.folder, folder)
    member.plan.fleet.given.offer(topology)
    begin(folder, Manifest(settings=stored_settings(settings, resumed), source=source))


def _is_same_start(member: ProcessContext, topology: Topology, source: dict[str, Any]) -> bool:
    folder, settings = member.folder, member.stream
    if (member_key(folder) is None) != (member.parent is None):
        return False
    if not folder.manifest_file.exists() or (stored := folder.manifest()).source != source:
        return False
    # Read apart from the process's own fleets, which would remember a revision that is about to go.
    fleets = Fleets(folder)
    same_fleet = bool(fleets.newest()) and is_same(fleets[fleets.newest()].topology, topology)
    return same_fleet and not changed_setting(stored, settings)
