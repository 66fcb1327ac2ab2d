"""The user's own metrics and strengths: finding `module:function`, calling it and checking what it returns.

Each row of a call is one link or one device. So the settled engine may pass a whole fleet and a device of the rounds
engine only its own rows, and both get the same numbers.
"""

import importlib
import inspect
import sys
from functools import reduce
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ...schemas.errors import InputError


class _CustomFunction:
    flag: ClassVar[str]
    parameters: ClassVar[tuple[str, ...]]

    def __init__(self, name: str) -> None:
        self._name = name
        self._function = self._load()
        try:
            inspect.signature(self._function).bind(*self.parameters)
        except TypeError:
            raise self._error(f"it must be a function of ({', '.join(self.parameters)})") from None
        except ValueError:
            pass  # Compiled functions may have no signature to check.

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return type(self), (self._name,)

    def _load(self) -> Any:
        module_name, _, path = self._name.partition(":")
        # Last on the path, so that a stray file here cannot stand in for an installed package.
        if (here := str(Path.cwd())) not in sys.path:
            sys.path.append(here)
        importlib.invalidate_caches()
        try:
            module = importlib.import_module(module_name.removesuffix(".py"))
        except (Exception, SystemExit) as error:
            raise self._error(
                f"importing {module_name!r} from the installed packages or the working directory failed with "
                f"{type(error).__name__}: {error}"
            ) from error
        try:
            return reduce(getattr, path.split("."), module)
        except AttributeError:
            raise self._error(f"{getattr(module, '__file__', module_name)} has no function {path!r}") from None

    def _call(self, *arrays: np.ndarray) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                result = np.asarray(self._function(*arrays))
        except Exception as error:
            raise self._error(f"given arrays, it raised {type(error).__name__}: {error}") from error
        rows = len(arrays[0])
        if result.dtype.kind not in "biuf":
            raise self._error(f"it must return an array of numbers, but returned {result!r:.60}")
        # One number is refused too: it is usually a sum over all rows, which the engines would not agree on.
        if result.shape != (rows,):
            raise self._error(f"it must return one number per row, shape ({rows},), but returned shape {result.shape}")
        return result.astype(np.float64)

    def _error(self, problem: str) -> InputError:
        return InputError(f"{self.flag} {self._name}: {problem.rstrip('.')}.")


class CustomMetric(_CustomFunction):
    flag = "--metric"
    parameters = ("value", "neighbour", "length")

    def __call__(self, value: np.ndarray, neighbour: np.ndarray, length: np.ndarray) -> np.ndarray:
        """What it costs a device that reads `value` to follow through a neighbour, for each link."""
        costs = self._call(value, neighbour, length)
        if not (usable := costs >= 0).all():
            link = usable.argmin()
            raise self._error(
                f"a cost must be 0 or more, but it returned {costs[link]} for the values {value[link]} and "
                f"{neighbour[link]} and the length {length[link]}"
            )
        return costs


class CustomStrength(_CustomFunction):
    flag = "--strength"
    parameters = ("value", "neighbours")

    def __call__(self, value: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
        """The strengths of devices with equally many live neighbours, whose values form a row each, in id order."""
        strengths = self._call(value, neighbours)
        if (unusable := np.isnan(strengths)).any():
            raise self._error(f"it returned NaN for a device with the value {value[unusable.argmax()]}")
        return strengths
