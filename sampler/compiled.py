"""How kernels are compiled: on first use, cached on disk, without the GIL and without fast-math.

Kernels allocate nothing and call nothing of numpy; their callers hand them every array. That lets numba leave out
reference counting, and keeps the first compilation to seconds.
"""

import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numba.core.caching
import numba.core.event
import numba.extending

from .readings.notes import say_once
from .rules.bound import difference, fits, limit, or_zero, towards, unwrapped

Function = TypeVar("Function", bound=Callable[..., Any])

# An array inside a kernel. numpy's stubs take a single element for another array whenever the index came from one.
Array: TypeAlias = Any

_njit: Any = numba.njit  # Its stubs list only some of its options.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
# Marks a function that stays plain Python, and that kernels may call too.
shared: Any = numba.extending.register_jitable(forceinline=True, **_OPTIONS)
for _function in difference, fits, limit, or_zero, towards, unwrapped:
    shared(_function)


class _Notice(numba.core.event.Listener):
    def on_start(self, event: Any) -> None:
        if event.data["dispatcher"].py_func.__module__.startswith(str(__package__).partition(".")[0]):
            say_once("Compiling for this machine. That takes a few seconds, and later runs reuse the result.")

    def on_end(self, event: Any) -> None:
        pass


numba.core.event.register("numba:compile", _Notice())


class _QuickCache(numba.core.caching.FunctionCache):
    """Before it loads a kernel, numba's own cache sets up the whole compiler, which takes 0.4 s and 50 MB.

    Kernels that allocate nothing run without that, and a compilation sets the compiler up by itself.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return self._load_overload(sig, target_context)
        except Exception:  # Such as from a numba whose private parts have changed.
            return super().load_overload(sig, target_context)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls."""
    # The cache watches only the kernel's own file. So its name carries a checksum of those that the file imports from.
    homes = {str(getattr(each, "__module__", "")) for each in function.__globals__.values()} - {function.__module__}
    files = [Path(str(sys.modules[home].__file__)) for home in sorted(homes) if home.startswith(str(__package__))]
    function.__qualname__ += f"_{zlib.crc32(b''.join(file.read_bytes() for file in files)):x}"
    try:
        compiled = _njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # No folder can hold the cache, as in a read-only container.
        return _njit(nogil=True, **_OPTIONS)(function)
    if hasattr(compiled, "_cache"):
        compiled._cache = _QuickCache(function)
    return compiled


def subkernel(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return _njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
