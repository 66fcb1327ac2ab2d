"""An output folder as a DuckDB database: the views and macros of the .sql files here, and the code that opens them."""

from .connection import connect, definitions, snapshot

# `audit` is a subpackage. It loads only when it is imported, because queries have no use for SciPy.
__all__ = ["audit", "connect", "definitions", "snapshot"]  # pyright: ignore[reportUnsupportedDunderAll]
