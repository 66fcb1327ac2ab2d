"""The names under which bytewax stores state. It drops the state of a renamed step in silence: see `migration.py`."""

FLOW = "spacefluid"
# The key of the steps that see the whole fleet.
FLEET = "fleet"
KAFKA, FILE, FEEDBACK = "kafka", "file", "pulse"
ADMIT, RELEASE, CLOSE, SHARD, JOIN, COMMIT = "admit", "release", "close", "shard", "join", "tables"
# With --key-by-device, the barrier stands where `gather` does, and either goes on from the other's state.
GATHER = "barrier"
DEVICE, JOIN_LINKS, DISTRICTS = "device", "join_links", "districts"


def numbered_part(number: int) -> str:
    """The key of a lane of Kafka partitions, or of a district."""
    return f"{number:04d}"


def of_signal(key: str) -> str:
    """The scope of one signal's steps. A lone signal has no key, and no scope."""
    return key and f"signal_{key}"
