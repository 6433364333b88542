"""A quick proof, on the bytes, that a delimited file can go straight to pandas."""

from __future__ import annotations

from typing import BinaryIO, NamedTuple

import numpy as np

from ..._utils.arrays import Bools, Ints

_BLOCK = 2**18  # bytes, so that the masks stay in the processor's cache
_NEWLINE, _RETURN, _QUOTE, _SPACE, _ZERO = b'\n\r" 0'


class Body(NamedTuple):
    n_rows: int
    padded: set[int]  # the columns in which a cell starts as 01 does
    last_line: str


def scan(stream: BinaryIO, separator: str, width: int) -> Body | None:
    """None unless the rest of the stream is UTF-8 with `width` cells on every line.

    pandas lets short lines pass, and long ones too when it reads only some columns.
    """
    # Once glibc has freed an array this large, it reuses the masks' memory instead of
    # asking the system for each, which halves the time.
    np.empty(32 * _BLOCK, np.uint8)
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
    is_before_cell = is_edge | (chars == _SPACE)
    if b'"' in block:
        is_quote = chars == _QUOTE
        is_inside = _running_parity(is_quote)
        if _has_odd_quotes(chars, is_edge, is_quote, is_inside):
            return None
        is_edge &= ~is_inside
        is_before_cell |= is_quote
    starts = np.flatnonzero(is_newline)[:-1]
    # Counted in single bytes, which is fast; the total shows any overflow.
    cells_a_line = np.add.reduceat(is_edge[:-1].view(np.uint8), starts, dtype=np.uint8)
    is_even = np.count_nonzero(is_edge) == len(starts) * width + 1
    if not is_even or (cells_a_line != width % 256).any():
        return None
    is_short = np.diff(starts, append=len(block)) <= 3 * width + 1
    if is_short.any() and _has_blank_line(chars, starts, is_edge):
        return None
    is_padded = is_before_cell[:-2] & (chars[1:-1] == _ZERO) & (chars[2:] - _ZERO < 10)
    if not is_padded.any():
        return len(starts), np.empty(0, np.intp)
    cells = np.flatnonzero(is_edge).searchsorted(np.flatnonzero(is_padded), "right")
    return len(starts), (cells - 1) % width


def _running_parity(mask: Bools) -> Bools:
    """`np.logical_xor.accumulate`, on eight entries at a time."""
    bits = np.packbits(mask, bitorder="little")
    for shift in (1, 2, 4):
        bits ^= bits * 2**shift
    bits[1:] ^= np.bitwise_xor.accumulate(bits[:-1] // 128) * 255
    return np.unpackbits(bits, count=len(mask), bitorder="little").view(bool)


def _has_odd_quotes(
    chars: np.ndarray, is_edge: Bools, is_quote: Bools, is_inside: Bools
) -> bool:
    """Quotes within a cell, around a line's end, or around the text NA."""
    is_text = ~(is_edge | is_quote | (chars == _RETURN))
    opens_late = is_text[:-1] & is_quote[1:] & is_inside[1:]
    closes_early = is_quote[:-1] & ~is_inside[:-1] & is_text[1:]
    spans_lines = is_inside & (chars == _NEWLINE)
    is_na = (chars[1:-2] == ord("N")) & (chars[2:-1] == ord("A"))
    is_na &= is_quote[:-3] & is_quote[3:]
    return any(mask.any() for mask in (opens_late, closes_early, spans_lines, is_na))


def _has_blank_line(chars: np.ndarray, starts: Ints, is_edge: Bools) -> bool:
    is_filled = ~is_edge & (chars > _QUOTE)  # not a space, a return or a quote
    return not np.logical_or.reduceat(is_filled, starts).all()


def _is_utf8(block: bytes) -> bool:
    try:
        return block.isascii() or bool(block.decode())
    except UnicodeDecodeError:
        return False
