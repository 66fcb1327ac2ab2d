"""Parses one JSON text, and picks out of it the field that plays each role."""

import json
import re
from collections.abc import Callable
from functools import lru_cache, partial
from operator import itemgetter
from typing import Any

import jmespath
from jmespath.exceptions import JMESPathError
from jmespath.parser import ParsedResult

from ....sampler.readings.values.operands import FORMULA_ROLE
from ....schemas.conventions import Refusal, quoted
from ....schemas.errors import InputError
from ....schemas.limits import NESTING
from ....schemas.reading import Spelled, as_text
from ..roles import COORDINATES, POINT, Role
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
        raise _not_json(text, f"it is not UTF-8 text, from byte {error.start + 1}") from None
    except json.JSONDecodeError as error:
        if typed_by_hand and (mended := _STRING_OR_LAST_COMMA.sub(rb"\1", text)) != text:
            return parse_json(mended, keep_digits=keep_digits)
        problem = error.msg.removesuffix(" at").removesuffix(" starting")
        problem = "it is cut off" if error.pos >= len(error.doc) else f"{problem.lower()} at character {error.pos + 1}"
        raise _not_json(text, f"it is not JSON: {problem}") from None
    except (ValueError, RecursionError):
        raise Refusal("too_large", "the JSON has a number of thousands of digits, or is nested too deep") from None


def _not_json(text: bytes, problem: str) -> Refusal:
    if text.startswith(b"\0\0") and len(text) > 5:
        problem += "; it starts as Avro or Protobuf from a schema registry does, which needs --schema-registry"
    return Refusal("malformed", problem)


def arrays_of_objects(document: dict[str, Any]) -> list[list[Any]]:
    return [item for item in document.values() if isinstance(item, list) and item and isinstance(item[0], dict)]


class Fields:
    """`roles` has one more for each part of A+B. A text has either a key of that whole name, or the parts."""

    def __init__(self, roles: dict[str, Role]) -> None:
        self.parts = {name: role.parts() for name, role in roles.items() if role.parts()}
        self.roles = roles | {f"{name} {n}": part for name in self.parts for n, part in enumerate(self.parts[name])}
        if "lat" in roles and not roles["lat"].given:
            self.roles["point"] = POINT
        self._expressions = {
            name: compile_path(role.given, role.flag)
            for name, role in self.roles.items()
            if role.given and name not in self.parts
        }
        self._getters = lru_cache(maxsize=256)(self._find_getters)
        # Whether texts with the same keys in the same places have each role in the same place.
        self.go_by_shape = all(is_path(expression.parsed) for expression in self._expressions.values() if expression)
        # Whether a reading is an array, whose items the settings pick by their places.
        # A name such as @timestamp is a key.
        self.go_by_place = any(re.match(r"\[|@(?!\w)", role.given or "") for role in self.roles.values())

    def pick(self, document: Any) -> list[Any]:
        """What the document has for each role, in their order."""
        if isinstance(document, dict):
            getters = self._getters(tuple(document))
            if isinstance(getters, Refusal):
                raise Refusal(*getters.args)
            return [get(document) for get in getters]
        if isinstance(document, Refusal):
            raise Refusal(*document.args)
        if isinstance(document, list) and all(self._expressions.get(name) or name in self.parts for name in self.roles):
            return [search(path, document) if (path := self._expressions.get(name)) else None for name in self.roles]
        # With the id and the time taken from the record, a message may be the bare value.
        needed = [name for name in self.roles if not name.startswith(FORMULA_ROLE)]
        if needed == ["value"] and "value" not in self._expressions and not isinstance(document, list):
            return [document if name == "value" else None for name in self.roles]
        raise Refusal("malformed", f"it is {quoted(as_text(document))}, but a reading is a JSON object")

    def could_be_in(self, name: str, document: dict[str, Any]) -> bool:
        expression = self._expressions.get(name)
        if expression and _first_field(expression.parsed) in document:
            return True
        return bool(self.roles[name].candidates(list(document)))

    def _find_getters(self, keys: tuple[str, ...]) -> list[_Getter] | Refusal:
        try:
            return [self._getter(name, role, keys) for name, role in self.roles.items()]
        except Refusal as refusal:
            if "v" in keys and ("bn" in keys or "n" in keys) and all(role.given != "v" for role in self.roles.values()):
                return Refusal("malformed", "it looks like SenML, which needs --format senml")
            if self._may_be_ids(keys):
                return Refusal("malformed", f"{refusal.detail}, or give --format keyed if those are the devices")
            return refusal

    def _may_be_ids(self, keys: tuple[str, ...]) -> bool:
        roles = [self.roles.get(name) for name in ("device_id", "time", "value")]
        return len(keys) > 0 and all(role and not role.given and not role.candidates(keys) for role in roles)

    def _getter(self, name: str, role: Role, keys: tuple[str, ...]) -> _Getter:
        whole = name.partition(" ")[0]
        if whole != name and whole in self.parts and self.roles[whole].candidates(keys):
            return lambda _: None
        if name == "point":
            key = next((keys[index] for index in role.candidates(keys)), None)
            return lambda document: None if isinstance(cell := document.get(key), list | dict) else cell
        if name.startswith("other ") and role.given in keys:
            return itemgetter(role.given)
        if (index := role.find(keys)) is not None:
            return itemgetter(keys[index])
        if name in self.parts:
            return lambda _: None
        if expression := self._expressions.get(name):
            # An absent value is a missing reading, and an absent condition an unmet one; an id or a time must be there.
            if whole in ("device_id", "time") and _first_field(expression.parsed) not in (None, *keys):
                raise role.absence(keys)
            is_one_of_several = whole == "value" and sum(other.startswith("value") for other in self.roles) > 1
            return partial(_search_or_blame if is_one_of_several else search, expression)
        if name in COORDINATES:
            return lambda document: _one_level_down(name, role, document)
        if role.given and whole not in ("device_id", "time"):
            return lambda _: None
        raise role.absence(keys)


def compile_path(expression: str, flag: str) -> ParsedResult | None:
    """None for what can only be a field's own name, such as pm2.5."""
    try:
        return jmespath.compile(expression)
    except (JMESPathError, RecursionError):
        if "[?" in expression or expression.count("[") != expression.count("]"):
            raise InputError(f"{flag} is {quoted(expression)}, which is not a valid JMESPath expression.") from None
        return None


def search(expression: ParsedResult, document: Any) -> Any:
    try:
        return expression.search(document)
    except (JMESPathError, TypeError, ValueError, OverflowError):
        raise Refusal("malformed", f"the expression {quoted(expression.expression)} cannot be applied to it") from None


def _search_or_blame(expression: ParsedResult, document: Any) -> Any:
    """What is no number costs only its own signal, as a Refusal would not."""
    try:
        return search(expression, document)
    except Refusal:
        return f"no result of {expression.expression}"


def is_path(node: Any) -> bool:
    return node["type"] in _PATH_NODES and all(map(is_path, node["children"]))


def _first_field(node: Any) -> str | None:
    """The outermost field that an expression must go through, if there is one."""
    if node["type"] == "field":
        return node["value"]
    leads = node["type"] in ("subexpression", "index_expression", "pipe", "projection", "filter_projection", "flatten")
    return _first_field(node["children"][0]) if leads else None


def _one_level_down(name: str, role: Role, document: dict[str, Any]) -> Any:
    """Coordinates often sit in an object of their own, such as `location`, which may be a GeoJSON point."""
    inner = [item for item in document.values() if isinstance(item, dict)]
    found = [list(item.values())[index] for item in inner for index in role.candidates(list(item))]
    if not found and name in ("lon", "lat"):
        pairs = (item.get("coordinates") for item in (document, *inner) if "type" in item)
        found = [pair[name == "lat"] for pair in pairs if isinstance(pair, list) and len(pair) > 1]
        found = [cell for cell in found if not isinstance(cell, list | dict)]
    return found[0] if len(found) == 1 else None
