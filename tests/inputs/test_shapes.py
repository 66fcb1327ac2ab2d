"""The kernel that fits JSON to a shape, against Python's own parser on every short token of an awkward alphabet."""

import json
from itertools import product

import pyarrow as pa
import pytest

from spacefluid.connectors.formats.json.shapes import Shape

UTF8_EDGES = [bytes([byte]) for byte in b"\x1f\x7f\x80\x8f\x90\x9f\xa0\xbf\xc1\xc2\xe0\xed\xef\xf0\xf4\xf5"]
ESCAPES = [b"\\", b'"', b"n", b"x", b"\\u", b"d7", b"D8", b"fF", b"0g", b"0"]
BARE = [b"-", b"+", b"0", b"7", b".", b"e", b"E", b"null", b"true", b"false", b"NaN", b"Infinity", b"nul"]


def words(alphabet, longest):
    return [b"".join(parts) for length in range(longest + 1) for parts in product(alphabet, repeat=length)]


def meaning(token):
    """A string's text or a bare token's spelling. None if the token is invalid or escapes a surrogate."""
    try:
        parsed = json.loads(token.decode())
        return parsed.encode().decode() if isinstance(parsed, str) else token.decode()
    except ValueError:
        return None


def fitted(tokens, role, is_string, around):
    shape = Shape(around, (is_string,), {role: 0})
    fits, cells = shape.read(pa.array([token.join(around) for token in tokens], pa.binary()))
    found = iter(cells[role].to_pylist())
    return [next(found) if fit else None for fit in fits]


@pytest.mark.parametrize("around", [(b"", b""), (b'{"v": ', b"}")], ids=["alone", "in an object"])
def test_tokens_fit_exactly_when_they_are_json(around):
    strings = [b'"' + word + end for word in words(UTF8_EDGES, 4) + words(ESCAPES, 4) for end in (b'"', b"")]
    assert fitted(strings, "value", True, around) == list(map(meaning, strings))
    bare = words(BARE, 4) + words(BARE[:7], 6)
    assert fitted(bare, "value", False, around) == list(map(meaning, bare))


def test_a_bare_id_fits_only_as_the_integer_that_it_spells():
    tokens = [b"7", b"-7", b"0", b"-0", b"07", b"7.0", b"7e0", b"null", b"-"]
    assert fitted(tokens, "device_id", False, (b"[", b"]")) == ["7", "-7", "0", *[None] * 6]
