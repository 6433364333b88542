"""Let the code in a table's cells wrap at sensible places, so that a table fits a phone."""

import re

CELL = re.compile(r"<td\b.*?</td>", re.DOTALL)
CODE = re.compile(r"(?<=<code>)[^<]+")
LONG_WORD = re.compile(r"\S{14,}")


def breakable(code: re.Match) -> str:
    # GitHub needs a bar in a table to be escaped even in code, and Python-Markdown would show the backslash.
    text = code[0].replace(r"\|", "|")
    return LONG_WORD.sub(lambda word: re.sub(r"(?<=[._=(/])(?=[a-zA-Z&\"])", "<wbr>", word[0]), text)


def on_page_content(html, **_):
    return CELL.sub(lambda cell: CODE.sub(breakable, cell[0]), html)
