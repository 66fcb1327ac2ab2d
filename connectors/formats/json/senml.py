"""Resolves SenML records (RFC 8428, section 4.6): base fields hold for later records of their pack."""

import math
from decimal import Context, Decimal
from typing import Any

from ....schemas.conventions import Refusal, quoted
from ....schemas.inputs import InputSettings
from ....schemas.limits import ID_CHARACTERS
from ....schemas.reading import Spelled, as_text
from ..roles import Role
from .cells import JsonCells
from .document import JsonFile

_FIELDS = {"device_id": "n", "time": "t", "value": "v"}
_VERSION = 10
# Smaller times count from now.
_FIRST_ABSOLUTE_TIME = 2**28
_TEXTS = ("bn", "bu", "n", "u")
_NUMBERS = ("bt", "bv", "bs", "bver", "t")
_BASES = ("bn", "bt", "bu", "bv", "bs", "bver")
_VALUES = ("v", "vs", "vb", "vd", "s")
_EXACT = Context(prec=60, traps=[])


class SenmlCells(JsonCells):
    def __init__(self, settings: InputSettings, roles: dict[str, Role], *, in_a_file: bool = False) -> None:
        roles = {name: role.named(role.given or _FIELDS.get(name)) for name, role in roles.items()}
        super().__init__(settings, roles, in_a_file=in_a_file)
        self._shapes, self._keep_digits = None, True
        self._array, self._pack = -1, Pack(-1)

    def _readings(self, text: bytes, array: int, timestamp: int) -> tuple[list[Any], bool]:
        if array != self._array:
            self._array, self._pack = array, Pack(timestamp)
        try:
            record = self._parse(text)
        except Refusal:
            self._pack.lose(text)
            raise
        return [resolved] if (resolved := self._pack.resolve(record)) else [], False


class SenmlFile(JsonFile):
    flags: tuple[str, ...] = ("senml",)
    messages: Any = SenmlCells


class Pack:
    """Give it one pack's records in order. `now` is in milliseconds, and negative if it is not known."""

    def __init__(self, now: int) -> None:
        self._now = now
        self._base: dict[str, Any] = {}
        self._base_is_lost = False

    def lose(self, record: bytes) -> None:
        """After a record that cannot be read, later ones must not pass under the base fields from before it."""
        self._base_is_lost |= b'"b' in record

    def resolve(self, record: Any) -> dict[str, Any] | None:
        """None for a record that only sets base fields."""
        if not isinstance(record, dict):
            raise Refusal("malformed", f"it is {quoted(as_text(record))}, but a SenML record is a JSON object")
        self._base |= {key: record[key] for key in _BASES if key in record}
        fields = self._base | record
        self._check(fields)
        if record and record.keys() <= set(_BASES):
            return None
        time = _sum(fields.get("bt", 0), fields.get("t", 0))
        if time < _FIRST_ABSOLUTE_TIME:
            if self._now < 0:
                raise Refusal("bad_time", "its SenML time counts from now, and nothing says when that was")
            time = _EXACT.add(time, Decimal(self._now) / 1000)
        resolved = record | {"n": fields.get("bn", "") + record.get("n", ""), "t": str(time)}
        resolved["u"] = record.get("u", fields.get("bu"))
        for base, key in (("bv", "v"), ("bs", "s")):
            if base in fields and _is_number(record.get(key)):
                resolved[key] = Spelled(str(_sum(fields[base], record[key])))
        if "v" not in record:
            others = [record[key] for key in _VALUES[1:-1] if key in record]
            resolved["v"] = f"{as_text(others[0])} (not v)" if others else None if "s" in record else fields.get("bv")
        return resolved

    def _check(self, fields: dict[str, Any]) -> None:
        if self._base_is_lost:
            raise Refusal("malformed", "an earlier record of its pack, which may set base fields, is broken")
        for key, item in fields.items():
            if key.endswith("_"):
                raise Refusal("malformed", f"SenML forbids reading past the unknown field {quoted(key)}")
            if (key in _TEXTS and not isinstance(item, str)) or (key in _NUMBERS and not _is_number(item)):
                kind = "text" if key in _TEXTS else "a number"
                raise Refusal("malformed", f"SenML's {key} is {kind}, not {quoted(as_text(item))}")
        if any(len(fields.get(key, "")) > ID_CHARACTERS for key in _TEXTS):
            raise Refusal("too_large", f"its SenML name or unit is longer than {ID_CHARACTERS} characters")
        if fields.get("bver", _VERSION) > _VERSION:
            raise Refusal("malformed", f"it is SenML version {as_text(fields['bver'])}, and we read up to {_VERSION}")


def _is_number(item: Any) -> bool:
    return isinstance(item, int | float) and not isinstance(item, bool) and math.isfinite(item)


def _sum(base: float, offset: float) -> Decimal:
    """In decimal, so that 20.1 + 0.2 is 20.3."""
    return _EXACT.add(_EXACT.create_decimal(as_text(base)), _EXACT.create_decimal(as_text(offset)))
