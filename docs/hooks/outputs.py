"""What an example or a notebook's cell gave, as HTML beneath its code."""

import html
import re
from collections.abc import Mapping

_PLACE = re.compile(r"<!-- output (\d+) -->")
# A long line without the runs of spaces that align a table, and so one that may wrap.
_LONG_SENTENCE = re.compile(r"(?m)^ *(?!.*  ).{90,}$")


def as_html(output: Mapping[str, str]) -> str:
    """One output, given by media type as a notebook stores it."""
    if "image/png" in output:
        source = f"data:image/png;base64,{output['image/png']}"
        return f'<img class="output" alt="The figure that the code above draws" src="{source}">'
    if "remark" in output:
        return f'<div class="admonition note"><p>{html.escape(output["remark"])}</p></div>'
    if "text/html" in output:
        return f'<div class="output">{output["text/html"]}</div>'
    text = output.get("warning") or output["text/plain"]
    kind = "warned" if "warning" in output else "sentences" if _LONG_SENTENCE.search(text) else "printed"
    return f'<pre class="output {kind}">{html.escape(text.rstrip())}</pre>'


def place(number: int) -> str:
    """A mark in a page's Markdown. The output goes in after conversion, which would read its * and $ as markup."""
    return f"<!-- output {number} -->"


def fill(page: str, outputs: list[str]) -> str:
    return _PLACE.sub(lambda mark: outputs[int(mark[1])], page)
