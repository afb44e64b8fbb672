"""XML tapes as tables of text cells. They are streamed, and nothing that they refer to is ever fetched or expanded."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from xml.parsers import expat

from rollrate.errors import InputError
from rollrate.tapes.formats import limits
from rollrate.tapes.formats.sources import Source
from rollrate.tapes.formats.text import Block
from rollrate.tapes.formats.xml_tables import DOCUMENTS, XmlTable

_CHUNK_BYTES = 1 << 16
_BLOCK_ROWS = 20_000


def is_xml(start: bytes) -> bool:
    return bool(
        re.match(rb"(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?\s*<[?!A-Za-z](?!A>)", start.replace(b"\0", b""))
    )


def tables(source: Source) -> Iterator[tuple[str, Iterator[Block]]]:
    """The end of each table's name, and its blocks. Each table is one more pass over the file."""
    for document in DOCUMENTS:
        if _starts_with(source, document[0].within):
            yield from ((table.suffix, _blocks(source, table)) for table in document)
            return
    raise InputError(
        f"{source.name} is XML, but neither ESMA's auth.099 nor the SEC's ABS-EE. If it is a tape, export it as CSV. "
        "If it holds no loans, move it out of the folder."
    )


def _starts_with(source: Source, element: str) -> bool:
    with source.open() as stream:
        return bool(
            re.search(rf"<([\w.-]+:)?{element}[\s>]".encode(), stream.read(_CHUNK_BYTES).replace(b"\0", b""))
        )


def _blocks(source: Source, table: XmlTable) -> Iterator[Block]:
    """The headings, then the records, numbered from 2 as the rows of a sheet are: XML may be all on one line."""
    records = _Reader(source, table).records()
    first = list(islice(records, _BLOCK_ROWS))
    names = list(dict.fromkeys(chain(table.paths.values(), *first)))
    if not table.paths and len(first) == _BLOCK_ROWS:
        # A rare element, such as a charge-off, may first turn up in the last record.
        names = list(dict.fromkeys(chain.from_iterable(_Reader(source, table).records())))
    rows = enumerate(
        chain([names], ([record.get(name, "") for name in names] for record in chain(first, records))), 1
    )
    while block := list(islice(rows, _BLOCK_ROWS)):
        yield Block.of(block)


class _Reader:
    def __init__(self, source: Source, table: XmlTable) -> None:
        self.source, self.table = source, table
        self.path: list[str] = []
        self.text: list[str] = []
        self.values: dict[str, str] = {}
        self.scopes: list[dict[str, str]] = []
        """What was known outside each open element that holds records."""
        self.finished: list[dict[str, str]] = []
        self.headings: dict[tuple[str, ...], str | None] = {}
        self.unfinished_bytes = 0

    def records(self) -> Iterator[dict[str, str]]:
        parser = expat.ParserCreate(namespace_separator=" ")
        parser.buffer_text = True
        parser.StartDoctypeDeclHandler = self._refuse_doctype
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self.text.append
        with self.source.open() as stream:
            while True:
                chunk = stream.read(_CHUNK_BYTES)
                self.unfinished_bytes += len(chunk)
                try:
                    parser.Parse(chunk, not chunk)
                except (expat.ExpatError, LookupError, ValueError) as error:
                    raise InputError(
                        f"{self.source.name} is damaged or cut short ({error}). Download or copy it again."
                    ) from None
                self._within(self.unfinished_bytes - _CHUNK_BYTES, limits.LINE_BYTES, "bytes in one value")
                yield from self.finished
                self.finished.clear()
                if not chunk:
                    return

    def _refuse_doctype(self, *_: object) -> None:
        raise InputError(
            f"{self.source.name} has a DOCTYPE, which no tape needs and which could pull in other files. Remove it."
        )

    def _within(self, count: int, limit: int, what: str) -> None:
        if count > limit:
            raise InputError(
                f"{self.source.name} has more than {limit:,} {what}, which is the limit. Check that it is a tape."
            )

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        name = name.rpartition(" ")[2]
        if name in self.table.refused:
            raise InputError(f"{self.source.name} {self.table.refused[name]}")
        if (only := self.table.only) and self.path[-1:] == [only[0]] and name != only[1]:
            raise InputError(
                f"{self.source.name} holds {name} exposures, and only residential mortgages (Annex 2) are read from "
                "XML. Export it as CSV, and map its columns."
            )
        if "Ccy" in attributes and (amount := next((n for n in self.path[::-1] if n != "Val"), None)):
            self._set(self.table.paths.get(f"{amount}/Ccy"), attributes["Ccy"])
        self.path.append(name)
        self.text.clear()
        self._within(len(self.path), limits.XML_DEPTH, "levels of elements")
        if name in self.table.scopes:
            self.scopes.append(dict(self.values))

    def _set(self, heading: str | None, text: str) -> None:
        if heading:
            self.values[heading] = text

    def _end(self, _: str) -> None:
        text, path = "".join(self.text).strip(), tuple(self.path)
        self.text.clear()
        self.unfinished_bytes = 0
        if text:
            if path not in self.headings:
                self.headings[path] = self.table.heading(path)
                self._within(len(self.headings), limits.COLUMNS, "kinds of element")
            self._set(self.headings[path], text)
        if (element := self.path.pop()) in self.table.scopes:
            if element == self.table.scopes[-1]:
                self.finished.append(self.values)
            self.values = self.scopes.pop()
