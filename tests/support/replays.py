"""Replays in the test's own process, and in the way that the command gathers its settings."""

from spacefluid.cli.app import build_app


def command(name, *arguments):
    """Raises what the program would print as its error."""
    assert not build_app(name)([name, *map(str, arguments)], standalone_mode=False)
