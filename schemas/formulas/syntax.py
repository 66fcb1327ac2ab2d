"""Parses a formula into a tree, and checks that numbers, conditions and texts each stand where they belong."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from functools import lru_cache

from ..conventions import quoted

# The name of the reading's own value, as --value-field or a usual name finds it.
VALUE = "value"
LONGEST = 2000
_DEEPEST = 60

# The fewest and the most arguments.
FUNCTIONS: dict[str, tuple[int, int]] = {"round": (1, 2), "clip": (3, 3), "if": (3, 3)}
FUNCTIONS |= dict.fromkeys(("abs", "sqrt", "exp", "ln", "log", "log10", "floor", "ceil", "sin", "cos", "tan"), (1, 1))
FUNCTIONS |= dict.fromkeys(("pow", "hypot", "atan2"), (2, 2)) | dict.fromkeys(("min", "max", "coalesce"), (2, LONGEST))

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_CONDITIONS = (*COMPARISONS, "and", "or", "not")
# How tightly each operator binds.
_POWERS = {"if": 1, "?": 1, "or": 2, "and": 3, "+": 6, "-": 6, "*": 7, "/": 7, "%": 7, "^": 9}
_POWERS |= dict.fromkeys(COMPARISONS, 5)
_NOT, _SIGN = 4, 8
_SPELLINGS = {"**": "^", "=": "==", "<>": "!=", "&&": "and", "||": "or", "!": "not", "\u2212": "-", "\u00d7": "*"}
_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<mark>\*\*|[<>=!]=|<>|&&|\|\||[-+*/%^<>=!?:(),\u2212\u00d7]|(?i:and|or|not|if|else)(?![\w.\[]))
    |(?P<name>[^\W\d]\w*(?:\.\w+|\[[0-9]+\])*)
    |`(?P<field>[^`]+)`|(?P<quoted>"[^"]*"|'[^']*')|(?P<end>\Z))""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Node:
    """An operator or a function with its `parts`, or else a `number`, `name` or `text` with its `word`."""

    kind: str
    parts: tuple["Node", ...] = ()
    word: str = ""
    depth: int = 0

    def walk(self) -> Iterator["Node"]:
        yield self
        for part in self.parts:
            yield from part.walk()

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(node.word for node in self.walk() if node.kind == "name"))


@lru_cache(maxsize=64)
def parse_formula(formula: str) -> Node:
    """Raises a ValueError that says what is wrong, and where."""
    if len(formula) > LONGEST:
        raise ValueError(f"a formula has at most {LONGEST:,} characters")
    parser = _Parser(formula)
    tree = parser.expression(0, 0)
    if parser.kind != "end":
        raise parser.expected("an operator")
    if not (tree := _named(tree)).names:
        raise ValueError("a formula names at least one field, as in 0.5 * value + 2")
    return tree


class _Parser:
    def __init__(self, formula: str) -> None:
        self._formula, self._end = formula, 0
        self._advance()

    def _advance(self) -> None:
        self._start = len(self._formula) - len(self._formula[self._end :].lstrip())
        if not (found := _TOKEN.match(self._formula, self._end)):
            raise self.expected("a number, a name or an operator")
        self.kind, self._end = found.lastgroup or "", found.end()
        self._word = found[self.kind]
        if self.kind == "mark":
            self.kind = _SPELLINGS.get(self._word, self._word.lower())

    def expected(self, what: str) -> ValueError:
        rest = self._formula[self._start :]
        if not rest:
            return ValueError(f"the formula ends where {what} must follow")
        hint = "; a name with blanks or signs goes in quotes" if what == "an operator" else ""
        return ValueError(f"the formula needs {what} at character {self._start + 1}, not {quoted(rest[:20])}{hint}")

    def _pass(self, kind: str) -> None:
        if self.kind != kind:
            raise self.expected(repr(kind))
        self._advance()

    def expression(self, least: int, depth: int) -> Node:
        if depth > _DEEPEST:
            raise _too_deep()
        left, last = self._operand(depth + 1), None
        while _POWERS.get(kind := self.kind, 0) > least:
            self._advance()
            if kind in ("if", "?"):
                middle = self.expression(0, depth + 1)
                self._pass("else" if kind == "if" else ":")
                first = (middle, left) if kind == "if" else (left, middle)
                left, last = _node("if", *first, self.expression(0, depth + 1)), None
                continue
            right = self.expression(_SIGN - 1 if kind == "^" else _POWERS[kind], depth + 1)
            # 0 < x < 9 means what it does on paper.
            is_chained = last and kind in COMPARISONS
            left = _node("and", left, _node(kind, last, right)) if last and is_chained else _node(kind, left, right)
            last = right if kind in COMPARISONS else None
        return left

    def _operand(self, depth: int) -> Node:
        kind, word = self.kind, self._word
        if kind not in ("number", "name", "field", "quoted", "(", "-", "+", "not", "if"):
            raise self.expected("a number or a name")
        self._advance()
        if kind == "if" or (kind == "name" and self.kind == "("):
            return self._call("if" if word.lower() == "where" else word.lower(), depth)
        if kind == "(":
            inner = self.expression(0, depth)
            self._pass(")")
            return inner
        if kind in ("-", "+", "not"):
            inner = self.expression(_NOT if kind == "not" else _SIGN, depth)
            return inner if kind == "+" else _node("negative" if kind == "-" else kind, inner)
        if kind == "number" and math.isinf(float(word)):
            raise ValueError(f"the formula's {quoted(word)} is too large a number")
        return Node("text", word=word[1:-1]) if kind == "quoted" else Node(kind.replace("field", "name"), word=word)

    def _call(self, name: str, depth: int) -> Node:
        if name not in FUNCTIONS:
            close = get_close_matches(name, FUNCTIONS, n=1)
            choices = f"did you mean {close[0]}?" if close else f"there are {', '.join(sorted(FUNCTIONS))}"
            raise ValueError(f"a formula has no function {quoted(name)}; {choices}")
        self._pass("(")
        parts = [self.expression(0, depth)]
        while self.kind == ",":
            self._advance()
            parts.append(self.expression(0, depth))
        self._pass(")")
        fewest, most = FUNCTIONS[name]
        if not fewest <= len(parts) <= most:
            count = f"{fewest}" + ("" if most == fewest else " or more" if most == LONGEST else f" or {most}")
            raise ValueError(f"the formula's {name}() takes {count} argument{'s' * (most > 1)}, not {len(parts)}")
        return _node(name, *parts)


def _node(kind: str, *parts: Node) -> Node:
    if (depth := 1 + max(part.depth for part in parts)) > 2 * _DEEPEST:
        raise _too_deep()
    conditions = parts if kind in ("and", "or", "not") else parts[:1] if kind == "if" else ()
    if any(part.kind not in _CONDITIONS for part in conditions):
        raise ValueError(f"the formula's {kind} needs a comparison, such as humidity > 80")
    return Node(kind, parts, depth=depth)


def _too_deep() -> ValueError:
    return ValueError("the formula is nested too deep, or has too many terms")


def _named(node: Node) -> Node:
    """Quotes make a text only where a name is compared with them, as in model == 'B'. Elsewhere they make a name."""
    if node.kind == "text":
        if not node.word.strip():
            raise ValueError("the formula has quotes with no name in them")
        return Node("name", word=node.word)
    if node.kind in ("==", "!=") and {part.kind for part in node.parts} in ({"name", "text"}, {"text"}):
        name, text = node.parts if node.parts[1].kind == "text" else reversed(node.parts)
        return Node(node.kind, (_named(name), text))
    return Node(node.kind, tuple(map(_named, node.parts)), node.word)
