"""An output folder as a DuckDB database: the views and macros of the .sql files here, and the code that opens them."""

from .connection import connect, definitions, snapshot

__all__ = ["connect", "definitions", "snapshot"]
