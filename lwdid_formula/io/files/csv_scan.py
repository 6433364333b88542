"""A quick proof, on the bytes, that a delimited file can go straight to pandas."""

from __future__ import annotations

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from typing import BinaryIO, NamedTuple

import numpy as np

from ..._utils.arrays import Bools, Ints

_BLOCK = 2**20  # bytes: the masks stay in the cache, and the threads seldom wait
_BATCH = 8  # blocks in memory at once
_MOST_THREADS = 4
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
    np.empty(16 * _BLOCK, np.uint8)
    n_rows, padded, last_line = 0, set(), b""
    blocks = _blocks(stream)
    scan_block = partial(_scan_block, separator=ord(separator), width=width)
    # numpy frees the interpreter, so the scan uses several cores, as pandas does.
    with ThreadPoolExecutor(min(_MOST_THREADS, os.cpu_count() or 1)) as pool:
        while batch := list(islice(blocks, _BATCH)):
            for found in pool.map(scan_block, batch):
                if found is None:
                    return None
                n_rows += found[0]
                padded.update(np.flatnonzero(np.bincount(found[1])).tolist())
            last_line = batch[-1][batch[-1].rfind(b"\n", 0, -1) + 1 :]
    return Body(n_rows, padded, last_line.decode())


def _blocks(stream: BinaryIO) -> Iterator[bytes]:
    """Whole lines, without the blank ones that end the file."""
    while block := stream.read(_BLOCK) + stream.readline():
        if len(block) < _BLOCK or not block.endswith(b"\n"):
            block = block.rstrip(b"\r\n") + b"\n"
        if block != b"\n":
            yield block


def _scan_block(block: bytes, separator: int, width: int) -> tuple[int, Ints] | None:
    """The number of lines, and the column of each cell with a leading zero."""
    if not _is_utf8(block) or b"\0" in block or b"\x1a" in block:
        return None
    chars = np.frombuffer(b"\n" + block, np.uint8)
    is_newline = chars == _NEWLINE
    is_edge = is_newline | (chars == separator)
    if b"\r" in block and ((chars[:-1] == _RETURN) & ~is_newline[1:]).any():
        return None
    is_before_cell = is_edge | (chars == _SPACE) if b" " in block else is_edge
    starts = np.flatnonzero(is_newline)[:-1]
    if b'"' in block:
        is_quote = chars == _QUOTE
        is_inside = _running_parity(is_quote)
        is_mark = is_edge | is_quote
        if b"\r" in block:
            is_mark |= chars == _RETURN
        spans_lines = is_inside[starts].any() or is_inside[-1]
        if spans_lines or _has_inner_quotes(is_mark, is_quote, is_inside):
            return None
        if b"N" in block and _has_quoted_na(chars, is_quote):
            return None
        is_before_cell = is_before_cell | is_quote
        is_edge = is_edge > is_inside  # and not, in one pass
    # Counted in single bytes, which is fast; the total shows any overflow.
    cells_a_line = np.add.reduceat(is_edge[:-1].view(np.uint8), starts, dtype=np.uint8)
    is_even = np.count_nonzero(is_edge) == len(starts) * width + 1
    if not is_even or (cells_a_line != width % 256).any():
        return None
    shortest = (starts[1:] - starts[:-1]).min(initial=len(block) - starts[-1])
    if shortest <= 3 * width + 1 and _has_blank_line(chars, starts, is_edge):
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


def _has_inner_quotes(is_mark: Bools, is_quote: Bools, is_inside: Bools) -> bool:
    """Text just before a quote that opens, or just after one that closes."""
    opens, closes = is_quote & is_inside, is_quote > is_inside
    return bool((opens[1:] > is_mark[:-1]).any() or (closes[:-1] > is_mark[1:]).any())


def _has_quoted_na(chars: np.ndarray, is_quote: Bools) -> bool:
    is_na = (chars[1:-2] == ord("N")) & (chars[2:-1] == ord("A"))
    return bool((is_na & is_quote[:-3] & is_quote[3:]).any())


def _has_blank_line(chars: np.ndarray, starts: Ints, is_edge: Bools) -> bool:
    is_filled = ~is_edge & (chars > _QUOTE)  # not a space, a return or a quote
    return not np.logical_or.reduceat(is_filled, starts).all()


def _is_utf8(block: bytes) -> bool:
    try:
        return block.isascii() or bool(block.decode())
    except UnicodeDecodeError:
        return False
