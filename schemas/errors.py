"""Failures that are shown to people as one sentence, with no traceback."""


class SpacefluidError(Exception):
    """The work failed. The message names the place, the cause and the likely fix."""

    exit_status = 1


class InputError(SpacefluidError, ValueError):
    """A setting or an input file is wrong."""

    exit_status = 2


def unreadable(place: object, error: Exception) -> SpacefluidError:
    """The later lines of DuckDB's and Arrow's errors only repeat the query."""
    return SpacefluidError(f"{place} cannot be read: {str(error).splitlines()[0]}")
