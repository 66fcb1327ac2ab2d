"""The names under which bytewax stores state. It drops the state of a renamed step in silence, so none may change."""

FLOW = "spacefluid"
# The key of the steps that see the whole fleet.
FLEET = "fleet"
KAFKA, FILE, FEEDBACK = "kafka", "file", "pulse"
ADMIT, CLOSE, SETTLE, TALLY, ENCODE, TABLES = "admit", "close", "settle", "tally", "tell", "tables"
EPISODES, TRACKS = "episodes", "tracks"
GATHER, TILE, JOIN = "gather", "tile", "join"
BARRIER, DEVICE, JOIN_LINKS, DISTRICTS = "barrier", "device", "join_links", "districts"


def numbered_part(number: int) -> str:
    """The key of a lane of Kafka partitions, or of a district."""
    return f"{number:04d}"


def of_signal(key: str) -> str:
    """The scope of one signal's steps, in a flow that has several."""
    return f"signal_{key}"
