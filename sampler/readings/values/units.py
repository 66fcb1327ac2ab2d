"""Units as they are written after a number, and how to convert between those of one kind."""

import re
import unicodedata
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_LONGEST = 40
_PREFIXES = {"p": -12, "n": -9, "u": -6, "m": -3, "c": -2, "d": -1, "h": 2, "k": 3, "M": 6, "G": 9, "T": 12}
_TAKE_A_PREFIX = "W Wh VA VAh var varh VAr V A Ah g m l L Pa bar Hz J S s Sv Gy Bq mol B b bps Ω ohm lx"
# Other spellings and multiples, by the unit that they count in.
_MULTIPLES = {
    "l": {"L": "1", "gal": "3.785411784"},
    "var": {"VAr": "1"},
    "Ω": {"ohm": "1"},
    "J": {"Wh": "3600"},
    "s": {"sec": "1", "min": "60", "h": "3600", "hr": "3600", "hour": "3600", "d": "86400", "day": "86400"},
    "m": {"in": "0.0254", "ft": "0.3048", "mi": "1609.344"},
    "g": {"t": "1e6", "lb": "453.59237"},
    "Pa": {"bar": "1e5", "mb": "100", "atm": "101325", "psi": "6894.757293168", "inHg": "3386.389", "mmHg": "133.322"},
    "ppb": {"ppb": "1", "ppm": "1000"},
    "B": {"KB": "1000", "KiB": "1024", "MiB": "1048576", "GiB": "1073741824"},
}
_KNOWN = {name: (base, Fraction(size)) for base, sizes in _MULTIPLES.items() for name, size in sizes.items()}
_PLAIN = "% ‰ ° dB dBA dB(A) dBm NTU FNU PSU pH AQI UVI rpm cpm"
_SPELLINGS = {
    "°C": "°c c degc celsius degreescelsius degreec degreesc cel",
    "°F": "°f f degf fahrenheit degreesfahrenheit degreef degreesf",
    "%": "%rh rh% %h percent",
    "°": "deg degrees",
    "km/h": "kph kmh",
    "mi/h": "mph",
    "lx": "lux",
    "ft3/s": "cfs",
    "hPa": "hpa",
    "kW": "kw",
    "kWh": "kwh",
    "W": "w watt watts",
}
_SPELLED = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}


class Unit(NamedTuple):
    """A number in it is `number * size + zero` in the common unit of its `kind`."""

    kind: tuple[tuple[str, int], ...]
    size: Fraction
    zero: Fraction = Fraction(0)


_SPECIAL = {
    "K": Unit((("K", 1),), Fraction(1)),
    "°C": Unit((("K", 1),), Fraction(1), Fraction("273.15")),
    "°F": Unit((("K", 1),), Fraction(5, 9), Fraction("459.67") * Fraction(5, 9)),
    **dict.fromkeys(("kn", "kt", "kts", "knots"), Unit((("m", 1), ("s", -1)), Fraction(1852, 3600))),
    **{name: Unit(((name, 1),), Fraction(1)) for name in _PLAIN.split()},
}


@lru_cache(maxsize=1024)
def unit_of(written: str) -> Unit | None:
    """None for a word that is not known as a unit, such as a quality flag."""
    if len(written) > _LONGEST:
        return None
    text = unicodedata.normalize("NFKC", re.sub("[º˚]", "°", written)).replace("\u03bc", "u").replace("\u2212", "-")
    text = _SPELLED.get("".join(text.split()).lower(), text.strip())
    if text in _SPECIAL:
        return _SPECIAL[text]
    powers: dict[str, int] = {}
    size = Fraction(1)
    for number, side in enumerate(text.split("/")):
        for term in re.split(r"[ ·*]+", side.strip()):
            found = re.fullmatch(r"([^-^\d]+)\^?(-?[1-3])?", term)
            if not found or not (simple := _simple(found[1])):
                return None
            power = int(found[2] or 1) * (-1 if number else 1)
            base, factor = simple
            if base == "l":
                base, factor, size, power = "m", Fraction(1), size * (factor / 1000) ** power, 3 * power
            powers[base], size = powers.get(base, 0) + power, size * factor**power
    return Unit(tuple(sorted(powers.items())), size)


def _simple(name: str) -> tuple[str, Fraction] | None:
    if name in _KNOWN or name in _TAKE_A_PREFIX.split():
        return _KNOWN.get(name, (name, Fraction(1)))
    if name[0] not in _PREFIXES or name[1:] not in _TAKE_A_PREFIX.split():
        return None
    base, size = _KNOWN.get(name[1:], (name[1:], Fraction(1)))
    return base, size * Fraction(10) ** _PREFIXES[name[0]]


def are_same(one: str, other: str) -> bool:
    return one == other or (unit_of(one) is not None and unit_of(one) == unit_of(other))


def converted(numbers: NDArray[np.float64], written: str, wanted: str) -> NDArray[np.float64] | None:
    """None if the two do not measure the same thing."""
    source, target = unit_of(written), unit_of(wanted)
    if source is None or target is None or source.kind != target.kind:
        return None
    factor, shift = source.size / target.size, (source.zero - target.zero) / target.size
    different, codes = np.unique(numbers, return_inverse=True)
    # From the digits as they were written, so that 1.1 kW is 1100 W and no more.
    exact = (Fraction(repr(number)) * factor + shift for number in different.tolist())
    return np.array([float(number) if abs(number) < 1e308 else np.inf for number in exact])[codes]
