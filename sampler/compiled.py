"""How kernels are compiled: on first use, cached on disk, without the GIL and without fast-math.

Kernels allocate nothing and call nothing of numpy; their callers hand them every array. That lets numba leave out
reference counting, and keeps the first compilation to seconds.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# An array inside a kernel. numpy's stubs take a single element for another array whenever the index came from one.
Array: TypeAlias = Any

_njit: Any = numba.njit  # Its stubs list only some of its options.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls."""
    try:
        return _njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # No folder can hold the cache, as in a read-only container.
        return _njit(nogil=True, **_OPTIONS)(function)


def subkernel(function: Function) -> Function:
    """Compile a function that only kernels call. Keep it in their file, since the cache watches no other."""
    return _njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
