"""A quick proof, on the bytes, that a delimited file can go straight to pandas."""

from __future__ import annotations

from typing import BinaryIO, NamedTuple

import numpy as np

from ..._utils.arrays import Ints

_BLOCK = 2**17  # bytes, so that the masks stay in the processor's cache
_NEWLINE, _RETURN, _QUOTE, _SPACE, _ZERO = b'\n\r" 0'


class Body(NamedTuple):
    n_rows: int
    padded: set[int]  # the columns in which a cell starts as 01 does
    last_line: str


def scan(stream: BinaryIO, separator: str, width: int) -> Body | None:
    """None unless the rest of the stream is UTF-8 with `width` cells on every line.

    pandas lets short lines pass, and long ones too when it reads only some columns.
    """
    n_rows, padded, last_line = 0, set(), b""
    while block := stream.read(_BLOCK) + stream.readline():
        if len(block) < _BLOCK or not block.endswith(b"\n"):
            block = block.rstrip(b"\r\n") + b"\n"
        if block == b"\n":
            continue
        found = _scan_block(block, ord(separator), width)
        if found is None:
            return None
        n_rows += found[0]
        padded.update(np.flatnonzero(np.bincount(found[1])).tolist())
        last_line = block[block.rfind(b"\n", 0, -1) + 1 :]
    return Body(n_rows, padded, last_line.decode())


def _scan_block(block: bytes, separator: int, width: int) -> tuple[int, Ints] | None:
    """The number of lines, and the column of each cell with a leading zero."""
    if not _is_utf8(block) or b"\0" in block or b"\x1a" in block:
        return None
    chars = np.frombuffer(b"\n" + block, np.uint8)
    is_newline = chars == _NEWLINE
    is_edge = is_newline | (chars == separator)
    if b"\r" in block and ((chars[:-1] == _RETURN) & ~is_newline[1:]).any():
        return None
    before_cell = is_edge | (chars == _SPACE)
    if b'"' in block:
        is_quote = chars == _QUOTE
        is_inside = np.logical_xor.accumulate(is_quote)
        may_adjoin = is_edge | is_quote | (chars == _RETURN)
        opens_late = is_quote[1:] & is_inside[1:] & ~may_adjoin[:-1]
        closes_early = is_quote[:-1] & ~is_inside[:-1] & ~may_adjoin[1:]
        if (opens_late | closes_early).any() or b'"NA"' in block:
            return None
        is_edge &= ~is_inside
        before_cell |= is_quote
    edges = np.flatnonzero(is_edge)
    line_ends = np.flatnonzero(is_newline)
    if len(edges) % width != 1 % width or not np.array_equal(edges[::width], line_ends):
        return None
    if np.diff(line_ends).min() <= width + 1 and _has_blank_line(block, separator):
        return None
    is_padded = before_cell[:-2] & (chars[1:-1] == _ZERO) & (chars[2:] - _ZERO < 10)
    cells = np.searchsorted(edges, np.flatnonzero(is_padded), "right") - 1
    return len(line_ends) - 1, cells % width


def _has_blank_line(block: bytes, separator: int) -> bool:
    return b"\n\n" in b"\n" + block.translate(None, bytes([separator, _RETURN]))


def _is_utf8(block: bytes) -> bool:
    try:
        return block.isascii() or bool(block.decode())
    except UnicodeDecodeError:
        return False
