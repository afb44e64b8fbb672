"""The compiled pass over a block's bytes, which numbers the spellings in each column. Importing it loads Numba."""

import numpy as np
from numpy.typing import NDArray

from rollrate.compiled import compiled

Bytes = NDArray[np.uint8]
Numbers = NDArray[np.uint32]

_LINE_FEED, _RETURN = 10, 13
_TABLE_BITS = 13
_TABLE_SIZE = 1 << _TABLE_BITS
_SCATTER = np.uint64(0x9E3779B97F4A7C15)
# Numba checks every signed index for being negative, and adds a signed number to an unsigned one as floats.
_ZERO, _ONE, _EIGHT = np.uint64(0), np.uint64(1), np.uint64(8)


@compiled
def count_lines(data: Bytes) -> int:
    count = 0
    # A count that fits in a byte is vectorised eight times as widely.
    for start in range(0, len(data), 128):
        part, in_part = data[start : start + 128], np.uint8(0)
        for at in range(len(part)):
            in_part = np.uint8(in_part + (part[at] == _LINE_FEED))
        count += int(in_part)
    return count


@compiled
def scan(
    data: Bytes, separator: int, columns: NDArray[np.int64], codes: Numbers, spans: Numbers, widths: Numbers
) -> NDArray[np.uint64]:
    """Read as many lines as `widths` has room for, and return each column's number of spellings.

    `columns` gives each field's column, or -1. A cell that is not empty gets a number from 1 in
    `codes[column, line]`, and `spans[column, number]` is that spelling's start and length. Cells with one
    number are equal, and so is a cell's number to that of an equal cell just above it. Otherwise a spelling
    may be numbered twice, because a column's hash table is emptied whenever it is half full.
    """
    counts = np.zeros(len(codes), np.uint64)
    table = np.zeros((len(codes), _TABLE_SIZE), np.uint32)
    keys = np.zeros((len(codes), _TABLE_SIZE), np.uint64)
    places = np.zeros(len(codes), np.uint64)
    at, fields = _ZERO, np.uint64(len(columns))
    for line in range(len(widths)):
        field, byte = _ZERO, np.uint8(0)
        while byte != _LINE_FEED:
            byte = data[at]
            while byte == separator:
                at += _ONE
                field += _ONE
                byte = data[at]
            # Up to eight bytes are their own key.
            start, key = at, _ZERO
            while byte != separator and byte != _LINE_FEED:
                key = ((key << _EIGHT) | (key >> np.uint64(56))) ^ np.uint64(byte)
                at += _ONE
                byte = data[at]
            length = at - start
            wanted = field < fields and columns[field] >= 0
            if wanted and length > _ZERO and not (length == _ONE and key == _RETURN):
                column = np.uint64(columns[field])
                home = (key * _SCATTER) >> np.uint64(64 - _TABLE_BITS)
                place, probe = places[column], home
                while True:
                    code = table[column, place]
                    if code and keys[column, place] == key and spans[column, code, 1] == length:
                        known, differs = np.uint64(spans[column, code, 0]), 0
                        if length > _EIGHT:
                            for offset in range(length):
                                differs |= data[known + np.uint64(offset)] ^ data[start + np.uint64(offset)]
                        if not differs:
                            break
                    place, probe = probe, (probe + _ONE) & np.uint64(_TABLE_SIZE - 1)
                    if not table[column, place]:
                        counts[column] += _ONE
                        code = np.uint32(counts[column])
                        if code % (_TABLE_SIZE // 2) == 0:
                            table[column] = 0
                            place = home
                        table[column, place], keys[column, place] = code, key
                        spans[column, code, 0], spans[column, code, 1] = start, length
                        break
                places[column], codes[column, line] = place, code
            at += _ONE
            field += _ONE
        widths[line] = field
    return counts


@compiled
def pack(data: Bytes, spans: Numbers) -> tuple[NDArray[np.int64], Bytes]:
    """The spans' offsets and bytes, as Arrow holds text. A carriage return that ends one is dropped."""
    offsets = np.zeros(len(spans) + 1, np.int64)
    text = np.empty(spans[:, 1].sum(), np.uint8)
    end = _ZERO
    for index in range(len(spans)):
        start = np.uint64(spans[index, 0])
        stop = start + np.uint64(spans[index, 1])
        if stop > start and data[stop - _ONE] == _RETURN:
            stop -= _ONE
        while start < stop:
            text[end] = data[start]
            start += _ONE
            end += _ONE
        offsets[index + 1] = end
    return offsets, text
