"""Keeps a process small."""

import ctypes
import sys

import pyarrow as pa


def release_memory() -> None:
    """Allocators keep freed memory for the thread that freed it, which may have ended."""
    pa.default_memory_pool().release_unused()
    # Only glibc has it.
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def keep_pandas_out() -> None:
    """Where pandas is installed, Arrow imports it just to ask whether a list is a Series. It asks only once, and
    imports it all the same when it is really needed.
    """
    sys.meta_path.insert(0, refusal := _NoPandas())
    try:
        pa.array([0])
    finally:
        sys.meta_path.remove(refusal)


class _NoPandas:
    def find_spec(self, fullname: str, path: object = None, target: object = None, /) -> None:
        if fullname == "pandas":
            raise ModuleNotFoundError(fullname)
