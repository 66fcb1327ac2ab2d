"""The kernel that fits JSON texts to a shape, and copies out the tokens that are wanted, in one pass.

It may turn down a valid token, which then takes the slow way, but never admits one that Python's `json` refuses.
Each helper takes a token's start and the text's end, reads nothing from that end on, and returns the token's end or -1.
"""

import numpy as np

from ....sampler.compiled import Array, kernel, subkernel

STRING, SCALAR, INTEGER = range(3)

_QUOTE, _BACKSLASH, _MINUS, _PLUS, _POINT, _ZERO, _NINE, _D, _E, _U = b'"\\-+.09deu'
_LOWER_CASE = 0x20
_IS_PLAIN = np.array([0x20 <= byte < 0x80 and byte not in b'"\\' for byte in range(256)])
_IS_ESCAPE = np.array([byte in b'"\\/bfnrt' for byte in range(256)])
_IS_HEX = np.array([byte in b"0123456789abcdefABCDEF" for byte in range(256)])
_WORDS = np.frombuffer(b"nulltruefalseNaN-Infinity", np.uint8)
_WORD_SPANS = np.array([(0, 4), (4, 8), (8, 13), (13, 16), (16, 25), (17, 25)])


@kernel
def scan(
    data: Array,
    bounds: Array,
    literals: Array,
    literal_bounds: Array,
    kinds: Array,
    columns: Array,
    fits: Array,
    cells: Array,
    cell_bounds: Array,
) -> None:
    """Hole h follows literal h. Its token, less any quotes, is appended to `cells[columns[h]]` unless that is -1."""
    count = 0
    for text in range(len(fits)):
        end = bounds[text + 1]
        at = _literal(data, bounds[text], end, literals, 0, literal_bounds[1])
        for hole in range(len(kinds)):
            if at < 0:
                break
            start, kind, column = at, kinds[hole], columns[hole]
            at = _string(data, at, end) if kind == STRING else _bare(data, at, end, kind)
            if at < 0:
                break
            if column >= 0:
                quotes = kind == STRING
                token, target = data[start + quotes : at - quotes], cells[column, cell_bounds[column, count] :]
                for place in range(len(token)):
                    target[place] = token[place]
                cell_bounds[column, count + 1] = cell_bounds[column, count] + len(token)
            at = _literal(data, at, end, literals, literal_bounds[hole + 1], literal_bounds[hole + 2])
        fits[text] = at == end
        count += at == end


@subkernel
def _literal(data: Array, at: int, end: int, literals: Array, first: int, last: int) -> int:
    if end - at < last - first:
        return -1
    found, wanted, difference = data[at:], literals[first:last], 0
    for place in range(len(wanted)):
        difference |= found[place] ^ wanted[place]
    return -1 if difference else at + len(wanted)


@subkernel
def _string(data: Array, at: int, end: int) -> int:
    if at == end or data[at] != _QUOTE:
        return -1
    at += 1
    while 0 <= at < end:
        byte = data[at]
        if _IS_PLAIN[byte]:
            at += 1
        elif byte == _QUOTE:
            return at + 1
        else:
            at = _escape(data, at, end) if byte == _BACKSLASH else _character(data, at, end)
    return -1


@subkernel
def _escape(data: Array, at: int, end: int) -> int:
    """Any but that of a surrogate."""
    if end - at >= 2 and _IS_ESCAPE[data[at + 1]]:
        return at + 2
    if end - at < 6 or data[at + 1] != _U or (data[at + 2] | _LOWER_CASE == _D and data[at + 3] > _ZERO + 7):
        return -1
    for digit in data[at + 2 : at + 6]:
        if not _IS_HEX[digit]:
            return -1
    return at + 6


@subkernel
def _character(data: Array, at: int, end: int) -> int:
    """Well-formed UTF-8 beyond ASCII: no overlong form, no surrogate, nothing past U+10FFFF."""
    lead = data[at]
    size = 2 + (lead >= 0xE0) + (lead >= 0xF0)
    if lead < 0xC2 or lead > 0xF4 or end - at < size:
        return -1
    low = 0xA0 if lead == 0xE0 else 0x90 if lead == 0xF0 else 0x80
    high = 0x9F if lead == 0xED else 0x8F if lead == 0xF4 else 0xBF
    for byte in data[at + 1 : at + size]:
        if byte < low or byte > high:
            return -1
        low, high = 0x80, 0xBF
    return at + size


@subkernel
def _bare(data: Array, start: int, end: int, kind: int) -> int:
    first = start + (start < end and data[start] == _MINUS)
    at = _digits(data, first, end)
    if at < 0:
        return -1 if kind == INTEGER else _word(data, start, end)
    # An id of -0 would be spelled 0.
    if data[first] == _ZERO and (at > first + 1 or (kind == INTEGER and first > start)):
        return -1
    if kind == SCALAR and at < end and data[at] == _POINT:
        at = _digits(data, at + 1, end)
    if kind == SCALAR and 0 <= at < end - 1 and data[at] | _LOWER_CASE == _E:
        at = _digits(data, at + 1 + (data[at + 1] == _PLUS or data[at + 1] == _MINUS), end)
    return at


@subkernel
def _digits(data: Array, start: int, end: int) -> int:
    at = start
    while at < end and _ZERO <= data[at] <= _NINE:
        at += 1
    return at if at > start else -1


@subkernel
def _word(data: Array, start: int, end: int) -> int:
    for word in range(len(_WORD_SPANS)):
        at = _literal(data, start, end, _WORDS, _WORD_SPANS[word, 0], _WORD_SPANS[word, 1])
        if at >= 0:
            return at
    return -1
