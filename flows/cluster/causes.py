"""Says in one line why bytewax has failed on this process."""

import re

from ...schemas.errors import SpacefluidError
from ..runtime.recovery import can_grow
from .context import ProcessContext
from .roll_call import PeerLost


def explained(process: ProcessContext, text: str) -> SpacefluidError:
    if re.search("DiskFull|disk is full|No space left|SystemIoFailure|disk I/O error", text) or (
        # With several workers, bytewax does not say what failed.
        process.is_first and not can_grow(process.folder.state / "recovery")
    ):
        return SpacefluidError(
            f"The recovery state in {process.folder.state} cannot be written; the disk is full or failing. "
            "Nothing is lost: free some space and start again."
        )
    if process.processes > 1 and re.search("AddrInUse|already in use|Cannot assign requested", text):
        return SpacefluidError(f"This process cannot listen on {process.addresses[process.number]}; check --addresses.")
    if lost := process.roll_call.loss():
        return lost
    if process.processes > 1 and re.search("handshake|fill whole buffer", text):
        return SpacefluidError(
            f"Something other than the cluster connected to {process.addresses[process.number]} just as it formed. "
            "Nothing is lost: start again, and send probes to /healthz."
        )
    if process.processes > 1 and re.search(
        "communication|PoisonError|poisoned|Clean shutdown|Broken pipe|reset|thread panic", text
    ):
        return PeerLost(
            "The connection to another process of the cluster broke. Nothing is lost: start them all again."
        )
    return SpacefluidError(f"bytewax failed: {text.strip()[-2000:]}")
