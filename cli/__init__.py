"""Arguments in, words and progress out. Commands import what is heavy only when they run."""

from .start import main

__all__ = ["main"]
