"""From a text file's bytes to its characters."""

from __future__ import annotations

import codecs
import re
from itertools import islice

from ...errors import DataError
from .reader import Reading

_BYTE_ORDER_MARKS = (  # UTF-32's begins with UTF-16's, so it comes first.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = [
    *(f"cp{page}" for page in range(1250, 1259)),
    "cp874",
    "cp932",
    "gbk",
    "cp949",
    "cp950",
]
_FOREIGN_WORD = re.compile(rb"[^,;\t\r\n\"]*[\x80-\xff][^,;\t\r\n\"]*")
_CONTROL_CHARACTER = re.compile(r"[\x01-\x08\x0e-\x19\x1c-\x1f]")
_SAMPLE = 4096
_MARKUP = {
    r"<\?xml": "XML: open it in Excel and save it as .xlsx",
    r"<(!doctype|html|head|meta|style|body|div|table)\b": (
        "a web page (HTML): read it with pandas.read_html(path)[0], or open it in "
        "Excel and save it as .xlsx"
    ),
    r'(\[\s*)?\{\s*"': "JSON: read it with pandas.read_json",
}


def as_utf8(content: bytes, reading: Reading) -> tuple[bytes, DataError | None]:
    """The text, with U+FFFD for invalid bytes; and the error, if those come to be
    read.
    """
    encoding = reading.keywords.encoding or _marked_encoding(content)
    _refuse_other_content(content, reading.name, encoding)
    fault = None
    try:
        if encoding or not content.isascii():
            content = content.decode(encoding or "utf-8").lstrip("\ufeff").encode()
    except UnicodeDecodeError as error:
        if encoding or _is_mostly_utf8(content):
            line = content.count(b"\n", 0, error.start) + 1
            text = content.decode(encoding or "utf-8", errors="replace")
            fault = DataError(
                f"Line {line} of {reading.name} is not valid {encoding or 'utf-8'}: "
                "retype that line, or name the real encoding, as in "
                f"{reading.keywords.spell('encoding', 'cp1252')}."
            )
        else:
            text = _decode_code_page(content, reading)
        content = text.lstrip("\ufeff").encode()
    return content.replace(b"\0", b"").rstrip(b"\x1a"), fault


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside each digit and separator.
    even, odd = content[0:_SAMPLE:2], content[1:_SAMPLE:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 20:
            return encoding
    return None


def _refuse_other_content(content: bytes, name: str, encoding: str | None) -> None:
    start = content[:_SAMPLE].decode(encoding or "latin-1", errors="ignore")
    if len(_CONTROL_CHARACTER.findall(start)) > len(start) / 100:
        raise DataError(
            f"{name} is damaged, or is not a text file; only CSV and TSV may be "
            "compressed, and only with gzip."
        )
    for pattern, kind in _MARKUP.items():
        if re.match(pattern, start.lstrip("\ufeff \t\r\n"), re.IGNORECASE):
            raise DataError(f"Despite its name, {name} holds {kind}.")


def _is_mostly_utf8(content: bytes) -> bool:
    text = content.decode("utf-8", errors="replace")
    invalid = text.count("\ufffd")
    foreign = len(text) - len(text.encode("ascii", errors="ignore"))
    return foreign > 3 * invalid


def _decode_code_page(content: bytes, reading: Reading) -> str:
    """A wrong guess garbles names but keeps them apart, and cannot change a number."""
    lines = (line for line in content.splitlines() if not line.isascii())
    words = list(
        dict.fromkeys(
            word for line in islice(lines, 5000) for word in _FOREIGN_WORD.findall(line)
        )
    )
    keyword = reading.keywords.spell("encoding")
    for encoding in _likely_code_pages(b" ".join(words)):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        example = words[0].decode(encoding, errors="replace").strip()[:40]
        reading.remarks.note(
            "encoding",
            f"{reading.name} is not UTF-8 and was read as {encoding}; if '{example}' "
            f"looks wrong, give {keyword}.",
        )
        return text
    raise DataError(
        f"The encoding of {reading.name} is unclear: save it as UTF-8, or give "
        f"{keyword}."
    )


def _likely_code_pages(words: bytes) -> list[str]:
    from charset_normalizer import from_bytes

    # On a few names the detector cannot tell the Latin pages apart, and the Western one
    # is the commonest.
    is_latin = not re.search(rb"[\x80-\xff]{4}", words)
    detected = [match.encoding for match in from_bytes(words, cp_isolation=_CODE_PAGES)]
    return ["cp1252"] * is_latin + detected + _CODE_PAGES
