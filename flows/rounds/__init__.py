"""The `rounds` engine. `wiring.py` explains it."""

from .wiring import elect_in_rounds

__all__ = ["elect_in_rounds"]
