"""What settings, messages and tables look like. Importing this package loads neither Arrow nor numpy."""

from .errors import InputError, SpacefluidError

__all__ = ["InputError", "SpacefluidError"]
