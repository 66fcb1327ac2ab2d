"""The check of a whole block must agree with the pattern that looks at each line."""

import random
import re

import pytest

from spacefluid.connectors.formats.tables.quotes import are_all_regular, regular_line


@pytest.mark.parametrize("separator", [",", "\t"])
def test_a_block_is_regular_just_if_each_line_is(separator):
    draw, pattern, verdicts = random.Random(1), re.compile(regular_line(separator)), []
    cells = ["", "ab", '""', '"a"', f'"a{separator}"', '"a""b"', '""""', '"' + "x" * 70 + '"']
    for _ in range(2000):
        block = "\n".join(separator.join(draw.choices(cells, k=3)) for _ in range(draw.randrange(1, 9)))
        for _ in range(draw.randrange(3)):
            at = draw.randrange(len(block) + 1)
            block = block[:at] + draw.choice(['"', "\n", separator, " ", ""]) + block[at + draw.randrange(2) :]
        verdicts.append(all(map(pattern.fullmatch, block.split("\n"))))
        assert are_all_regular(f"{block}\n".encode(), separator) == verdicts[-1], block
    assert 500 < sum(verdicts) < 1500
