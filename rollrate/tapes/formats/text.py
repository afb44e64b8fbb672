"""Delimited text: decode it, cut it into blocks of whole lines, and undo its quoting."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl
from numpy.typing import NDArray

from rollrate.errors import InputError
from rollrate.notes import note
from rollrate.tapes.formats import limits
from rollrate.tapes.formats.coded import count_lines
from rollrate.tapes.formats.sources import Source

# Under 32 MiB, beyond which the C library asks the system for fresh memory every time.
BLOCK_BYTES = 30 << 20
UNIT_SEPARATOR = "\x1f"

# A comma counts for less than the others, since numbers and names hold it too.
_SEPARATORS = {"|": 2, "\t": 2, ";": 2, ",": 1}
_BINARY = re.compile(rb"\0{8}|[\x01-\x08]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# A quoted field may span this many lines. Beyond that its opening quote is taken for a stray one.
_QUOTED_LINES = 200
_WINDOWS = "rollrate.cp1252"


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """Only the bytes that are not UTF-8 are read another way, since joined files mix encodings."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_WINDOWS, _as_windows)
csv.field_size_limit(max(csv.field_size_limit(), 2 * limits.LINE_BYTES))


@dataclass(frozen=True)
class Block:
    """Records of any kind of file, as UTF-8 with one on each line and no quoting."""

    data: bytes
    separator: str
    lines: NDArray[np.int64]
    """Each record's line in the file, counted from 1."""
    ended: bool = True
    """False if it closes a text file whose last line has no line end."""

    @cached_property
    def records(self) -> pl.DataFrame:
        """`line` and `text`."""
        text = pl.read_lines(self.data, name="text")["text"] if self.data else pl.Series(dtype=pl.String)
        return pl.DataFrame({"line": self.lines, "text": text})

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each record's line and its cells without their padding, one at a time."""
        for line, text in zip(self.lines, io.BytesIO(self.data), strict=True):
            yield int(line), list(map(str.strip, text.decode().split(self.separator)))

    @classmethod
    def of(cls, rows: Iterable[tuple[int, list[str]]]) -> "Block":
        lines, texts = [], []
        for line, cells in rows:
            lines.append(line)
            texts.append(UNIT_SEPARATOR.join(cells).replace("\n", " ").replace("\r", " "))
        records = pl.DataFrame([lines, texts], schema={"line": pl.Int64, "text": pl.String}, orient="col")
        return cls.of_records(records)

    @classmethod
    def of_records(cls, records: pl.DataFrame, separator: str = UNIT_SEPARATOR) -> "Block":
        return cls(
            (records["text"] + "\n").str.join("").item().encode(), separator, records["line"].to_numpy()
        )


def text_blocks(source: Source, encoding: str | None) -> Iterator[Block]:
    """A text file's records. Blocks with no quotes, as publishers' files are, pass through untouched."""
    separator, line, held = "", 1, b""
    blocks = _whole_lines(source, encoding)
    following = next(blocks, None)
    while following is not None:
        data, held, following = held + following, b"", next(blocks, None)
        if not (ended := data.endswith(b"\n")):
            data += b"\n"
        separator = separator or _separator(data)
        if b'"' not in data:
            _check_lengths(source, data)
            block = Block(data, separator, np.arange(line, line + count_lines(data)), ended)
            line += len(block.lines)
            yield block
            continue
        lines = data.decode().replace("\r\n", "\n").split("\n")[:-1]
        _check_length(source, max(map(len, lines)))
        rows, used = _unquote(lines, separator, last=following is None)
        held = "".join(text + "\n" for text in lines[used:]).encode()
        if rows:
            yield replace(Block.of((line + index, cells) for index, cells in rows), ended=ended)
        line += used


def _check_lengths(source: Source, data: bytes) -> None:
    """Any line that is too long spans a multiple of the limit, so only the lines there are measured."""
    for at in range(0, len(data), limits.LINE_BYTES):
        start, end = data.rfind(b"\n", 0, at) + 1, data.index(b"\n", at)
        _check_length(source, end - start - data.endswith(b"\r", start, end))


def _check_length(source: Source, length: int) -> None:
    if length > limits.LINE_BYTES:
        raise InputError(
            f"{source.name} has a line longer than {limits.LINE_BYTES:,} bytes, which is the limit. "
            "Check that it is a tape with one record on each line."
        )


def _encoding(head: bytes, setting: str | None) -> str | None:
    """The encoding, where it is marked, set or plainly 16-bit."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if setting:
        return setting
    for offset, name in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset:400:2].count(0) > 0.45 * min(len(head), 400):
            return name
    return None


def _whole_lines(source: Source, setting: str | None) -> Iterator[bytes]:
    """UTF-8 blocks that each end in a line feed, unless the file does not."""
    with source.open() as stream:
        data = stream.read(BLOCK_BYTES)
        encoding = _encoding(data, setting)
        decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
        rest, line_end = b"", b""
        while data:
            following = stream.read(BLOCK_BYTES)
            try:
                data = decoder.decode(data, not following).encode() if decoder else data
            except UnicodeError:
                raise InputError(
                    f"{source.name} is not valid {encoding}. Copy it again, or set tape.encoding in book.toml."
                ) from None
            if not line_end and _BINARY.search(data[:4096].rstrip(b"\0") or data[:8]):
                raise InputError(
                    f"{source.name} is in no known layout: it is not text, a workbook, Parquet, zip or gzip. "
                    "Move it out of the folder, or list it under tape.ignore in book.toml."
                )
            line_end = line_end or (
                b"\r" if data.count(b"\r", 0, 65536) > 3 * data.count(b"\n", 0, 65536) else b"\n"
            )
            if line_end == b"\r":
                data = data.replace(b"\r", b"\n")
            # Fixed-width exports pad their values with NUL.
            data = data.replace(b"\0", b"")
            cut = data.rfind(b"\n") + 1
            if not following:
                data, rest = (rest + data).rstrip(b"\x1a"), b""
            elif not cut:
                data, rest = b"", rest + data
            elif rest or cut < len(data):
                data, rest = b"".join((rest, memoryview(data)[:cut])), data[cut:]
            _check_length(source, len(rest))
            if data := _as_utf8(source, data):
                yield data
            data = following


def _as_utf8(source: Source, data: bytes) -> bytes:
    if data.isascii():
        return data
    try:
        data.decode()
    except UnicodeDecodeError:
        note(
            "warning",
            f"{source.name} is not all UTF-8, and the rest was read as Windows-1252. "
            "If names look wrong, set tape.encoding in book.toml.",
            0.0,
        )
        data = data.decode(errors=_WINDOWS).encode()
    # Marks also turn up in mid-file, where files were joined.
    return data.replace(codecs.BOM_UTF8, b"")


def _separator(data: bytes) -> str:
    """The commonest candidate outside quotes."""
    head = re.sub(rb'"[^"]*"', b"", data[: 1 << 16])
    return max(_SEPARATORS, key=lambda candidate: head.count(candidate.encode()) * _SEPARATORS[candidate])


def _unquote(lines: list[str], separator: str, last: bool) -> tuple[list[tuple[int, list[str]]], int]:
    """Each record's first line and cells, and how many lines were used.

    A stray quote must not swallow the loans below it. So lines are joined only if they close the quote
    properly, and the first two are not whole records by themselves.
    """

    def split(part: list[str]) -> tuple[list[str], int] | None:
        reader = csv.reader(part, delimiter=separator, strict=True, skipinitialspace=True)
        try:
            return next(reader), reader.line_num
        except csv.Error:
            return None

    rows: list[tuple[int, list[str]]] = []
    index = 0
    while index < len(lines):
        text = lines[index]
        record = split([text]) if '"' in text else (text.split(separator), 1)
        if record is None:
            if not last and index + _QUOTED_LINES > len(lines):
                break
            record = split([line + "\n" for line in lines[index : index + _QUOTED_LINES]])
            if record is None or _stand_alone(lines[index : index + 2], separator, record[0], rows):
                record = _lenient(text, separator), 1
        rows.append((index, record[0]))
        index += record[1]
    return rows, index


def _stand_alone(
    lines: list[str], separator: str, joined: list[str], rows: list[tuple[int, list[str]]]
) -> bool:
    """Whether each line is as wide as the record that joining them gives, or as the record before."""
    widths = {line.count(separator) + 1 for line in lines}
    return widths == {len(joined)} or (bool(rows) and widths == {len(rows[-1][1])})


def _lenient(text: str, separator: str) -> list[str]:
    """The cells of one line whose quoting is broken, as by spaces after a closing quote."""
    if text.count('"') % 2:
        return text.split(separator)
    return next(csv.reader([text.replace("\r", " ")], delimiter=separator, skipinitialspace=True))
