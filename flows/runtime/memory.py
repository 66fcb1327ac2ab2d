"""Gives freed memory back to the system. Allocators keep it for the thread that freed it, which may have ended."""

import ctypes

import pyarrow as pa


def release_memory() -> None:
    pa.default_memory_pool().release_unused()
    # Only glibc has it.
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
