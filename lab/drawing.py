"""Pictures need matplotlib, which is an extra."""

from importlib.util import find_spec

NO_CHARTS = "Pictures need a library that is not installed: pip install 'spacefluid[charts]'."


def can_draw() -> bool:
    return find_spec("matplotlib") is not None
