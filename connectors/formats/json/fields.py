"""Parses one JSON text, and picks out of it the field that plays each role."""

import json
import re
from collections.abc import Callable
from functools import lru_cache
from operator import itemgetter
from typing import Any

import jmespath
from jmespath.exceptions import JMESPathError
from jmespath.parser import ParsedResult

from ....schemas.conventions import Refusal, quoted
from ....schemas.errors import InputError
from ....schemas.limits import DOCUMENT_BYTES, NESTING, PAYLOAD_BYTES
from ....schemas.reading import Spelled, as_text
from ..roles import COORDINATES, Role
from .structure import BLANKS, nesting

_Getter = Callable[[Any], Any]

# Expressions made only of these go by the names and places of fields, never by what is in them.
_PATH_NODES = {"field", "subexpression", "index_expression", "index", "identity", "current", "pipe"}
_SPELLING = json.JSONDecoder(
    parse_float=Spelled,
    parse_constant=Spelled,
    parse_int=lambda text: int(text) if len(text) < 100 and text != "-0" else Spelled(text),
)
_ORDINARY = json.JSONDecoder()
_STRING_OR_LAST_COMMA = re.compile(rb'("(?:[^"\\]|\\.)*+"?)|,(?=\s*+[]}])')


def parse_json(text: bytes, *, keep_digits: bool = True, typed_by_hand: bool = False) -> Any:
    """A file may have been typed by hand, and so have a comma before a closing bracket."""
    if text.count(b"[") + text.count(b"{") > NESTING and nesting(text) > NESTING:
        raise Refusal("too_large", f"the JSON is nested more than {NESTING} deep")
    try:
        return (_SPELLING if keep_digits else _ORDINARY).decode(text.strip(BLANKS).decode().removeprefix("\ufeff"))
    except UnicodeDecodeError as error:
        raise Refusal("malformed", f"it is not UTF-8 text, from byte {error.start + 1}") from None
    except json.JSONDecodeError as error:
        if typed_by_hand and (mended := _STRING_OR_LAST_COMMA.sub(rb"\1", text)) != text:
            return parse_json(mended, keep_digits=keep_digits)
        problem = error.msg.removesuffix(" at").removesuffix(" starting")
        problem = "it is cut off" if error.pos >= len(error.doc) else f"{problem.lower()} at character {error.pos + 1}"
        raise Refusal("malformed", f"it is not JSON: {problem}") from None
    except (ValueError, RecursionError):
        raise Refusal("too_large", "the JSON has a number of thousands of digits, or is nested too deep") from None


def arrays_of_objects(document: dict[str, Any]) -> list[list[Any]]:
    return [item for item in document.values() if isinstance(item, list) and item and isinstance(item[0], dict)]


class Fields:
    def __init__(self, roles: dict[str, Role], readings_field: str | None = None) -> None:
        self.roles = roles
        self._expressions = {name: _compile(role.given, role.flag) for name, role in roles.items() if role.given}
        self._readings_field = readings_field
        self._readings = _compile(readings_field, "--readings-field") if readings_field else None
        self._getters = lru_cache(maxsize=256)(self._find_getters)
        expressions = [*self._expressions.values(), self._readings]
        # Whether texts with the same keys in the same places have each role in the same place.
        self.go_by_shape = all(_is_path(expression.parsed) for expression in expressions if expression)

    def inner_readings(self, document: Any) -> list[Any] | None:
        """The readings inside an envelope, each with the envelope's other fields. None if it is no envelope."""
        if not isinstance(document, dict):
            return None
        if self._readings_field is None:
            arrays = arrays_of_objects(document)
            if len(arrays) != 1 or any(
                self._could_be_in(name, document) for name in self.roles if name not in COORDINATES
            ):
                return None
            return arrays[0]
        inner = document.get(self._readings_field)
        if inner is None and self._readings:
            inner = _search(self._readings, document)
        if not isinstance(inner, list | dict):
            raise Refusal("malformed", f"--readings-field {quoted(self._readings_field)} finds no array in it")
        outer = _without(document, inner)
        size = len(json.dumps(outer))
        if size > PAYLOAD_BYTES and size * len(inner) > DOCUMENT_BYTES:
            raise Refusal("too_large", f"its {len(inner):,} readings would each inherit {size:,} bytes of other fields")
        return [
            outer | item if isinstance(item, dict) else item for item in (inner if isinstance(inner, list) else [inner])
        ]

    def pick(self, document: Any) -> list[Any]:
        """What the document has for each role, in their order."""
        if isinstance(document, dict):
            getters = self._getters(tuple(document))
            if isinstance(getters, Refusal):
                raise Refusal(*getters.args)
            return [get(document) for get in getters]
        if isinstance(document, list) and all(self._expressions.get(name) for name in self.roles):
            return [_search(expression, document) for expression in self._expressions.values() if expression]
        # With the id and the time taken from the record, a message may be the bare value.
        if list(self.roles) == ["value"] and not self._expressions and not isinstance(document, list):
            return [document]
        raise Refusal("malformed", f"it is {quoted(as_text(document))}, but a reading is a JSON object")

    def _could_be_in(self, name: str, document: dict[str, Any]) -> bool:
        expression = self._expressions.get(name)
        if expression and _first_field(expression.parsed) in document:
            return True
        return bool(self.roles[name].candidates(list(document)))

    def _find_getters(self, keys: tuple[str, ...]) -> list[_Getter] | Refusal:
        try:
            return [self._getter(name, role, keys) for name, role in self.roles.items()]
        except Refusal as refusal:
            if "v" in keys and ("bn" in keys or "n" in keys) and self.roles["value"].given != "v":
                return Refusal("malformed", "it looks like SenML, which needs --format senml")
            return refusal

    def _getter(self, name: str, role: Role, keys: tuple[str, ...]) -> _Getter:
        if (index := role.find(keys)) is not None:
            return itemgetter(keys[index])
        if expression := self._expressions.get(name):
            # An absent value is a missing reading, and an absent condition an unmet one; an id or a time must be there.
            if name in ("device_id", "time") and _first_field(expression.parsed) not in (None, *keys):
                raise role.absence(keys)
            return lambda document: _search(expression, document)
        if name in COORDINATES:
            return lambda document: _one_level_down(role, document)
        if role.given and name not in ("device_id", "time"):
            return lambda _: None
        raise role.absence(keys)


def _compile(expression: str, flag: str) -> ParsedResult | None:
    """None for what can only be a field's own name, such as pm2.5."""
    try:
        return jmespath.compile(expression)
    except (JMESPathError, RecursionError):
        if "[?" in expression or expression.count("[") != expression.count("]"):
            raise InputError(f"{flag} is {quoted(expression)}, which is not a valid JMESPath expression.") from None
        return None


def _search(expression: ParsedResult, document: Any) -> Any:
    try:
        return expression.search(document)
    except (JMESPathError, TypeError, ValueError, OverflowError):
        raise Refusal("malformed", f"the expression {quoted(expression.expression)} cannot be applied to it") from None


def _without(document: dict[str, Any], inner: Any) -> dict[str, Any]:
    kept = ((key, item) for key, item in document.items() if item is not inner)
    return {key: _without(item, inner) if isinstance(item, dict) else item for key, item in kept}


def _is_path(node: Any) -> bool:
    return node["type"] in _PATH_NODES and all(map(_is_path, node["children"]))


def _first_field(node: Any) -> str | None:
    """The outermost field that an expression must go through, if there is one."""
    if node["type"] == "field":
        return node["value"]
    leads = node["type"] in ("subexpression", "index_expression", "pipe", "projection", "filter_projection", "flatten")
    return _first_field(node["children"][0]) if leads else None


def _one_level_down(role: Role, document: dict[str, Any]) -> Any:
    """Coordinates often sit in an object of their own, such as `location`."""
    inner = [item for item in document.values() if isinstance(item, dict)]
    found = [list(item.values())[index] for item in inner for index in role.candidates(list(item))]
    return found[0] if len(found) == 1 else None
