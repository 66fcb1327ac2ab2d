"""Readings that come a line each with no header. Each line becomes a JSON object, and is then read as one."""
