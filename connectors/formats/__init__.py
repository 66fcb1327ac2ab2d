"""Bytes in, raw columns out. A format knows no transport and judges no value."""
