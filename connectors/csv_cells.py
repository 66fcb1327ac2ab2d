"""Users' text as a cell of CSV that a spreadsheet takes for text."""

import re
from functools import lru_cache

# Spreadsheets skip leading blanks, and some also take the full-width forms of these signs.
_FORMULA = re.compile(r"[\t\r\n]|[\s\x00-\x1f\u200b\ufeff]*[=+\-@＝＋－＠]")
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


@lru_cache(maxsize=4096)
def csv_cell(text: str | None) -> str:
    """What a spreadsheet would run gets a leading apostrophe. None is nothing, and empty text is two quotes."""
    if text is None:
        return ""
    if _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if not text or _NEEDS_QUOTES.search(text) else text
