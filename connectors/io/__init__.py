"""Bytes from files: finding them, unpacking them and decoding their text."""
