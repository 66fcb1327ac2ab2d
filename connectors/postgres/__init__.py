"""A copy of a folder's history in PostgreSQL, as plain rows by device. `writer.py` says why it is exactly once."""
