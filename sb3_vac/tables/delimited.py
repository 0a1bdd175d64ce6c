"""CSV and TSV, gzipped or not: detect how a file was saved and let pandas parse it, or write one."""

import codecs
import csv
import gzip
import io
import os
import re
import warnings
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TextIO

from sb3_vac.inputs import limits
from sb3_vac.inputs.text import likely_encodings, plain
from sb3_vac.saving.atomic import replacing
from sb3_vac.tables import cells
from sb3_vac.tables.columns import Table
from sb3_vac.tables.margins import check_header, count_expected, find_header

if TYPE_CHECKING:
    import pandas as pd

_HEAD_BYTES = 2**20
_HEAD_ROWS = 120
_SEPARATORS = "\t;|,"


@dataclass
class _Record:
    first_line: int
    last_line: int
    cells: list[str]


def _records(lines: Iterable[str], separator: str) -> Iterator[_Record]:
    """The rows that hold anything, with their lines: a quoted cell may span several."""
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True), 0
    try:
        for row in reader:
            if any(cell.strip() for cell in row):
                yield _Record(line + 1, reader.line_num, row)
            line = reader.line_num
    except csv.Error:  # a quote that never closes
        yield _Record(line + 1, reader.line_num, [""])


def read_delimited(
    path: Path,
    expected: set[str],
    as_typed: set[str],
    encoding: str | None,
    separator: str | None,
    decimal: str | None,
    max_bytes: int,
) -> Table:
    separator = "\t" if separator in ("\\t", "tab") else separator
    if separator is not None and (not isinstance(separator, str) or len(separator) != 1):
        raise ValueError(f"separator must be one character, such as ';', not {separator!r}.")
    try:
        io.TextIOWrapper(io.BytesIO(), encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding must be a name such as 'cp1250', not {encoding!r}.") from None
    try:
        with _open(path) as file:
            head = file.read(_HEAD_BYTES)
        for candidate in [encoding] if encoding else likely_encodings(head):
            try:
                table = _File(path, candidate, head, expected, separator).read(as_typed, decimal, max_bytes)
            except UnicodeError:
                continue
            if candidate == "cp1252" and not encoding:
                table.notes.append(
                    "It is not UTF-8, so it was read as Windows-1252; `encoding` sets another."
                )
            return table
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise limits.damaged(path, error) from None
    if b"\0" in head and not candidate.casefold().startswith(("utf-16", "utf-32")):
        raise ValueError(f"{path} is not a table of text. Save it as CSV, TSV, Parquet or Excel.")
    with io.TextIOWrapper(_open(path), candidate, errors="replace") as text:
        line = next((number for number, line in enumerate(text, 1) if "\ufffd" in line), 1)
    raise ValueError(
        f"{path}, line {line}: this is not {candidate} text. Pass `encoding`, or save it as UTF-8."
    )


def _is_packed(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def _open(path: Path) -> Any:
    return gzip.open(path) if _is_packed(path) else path.open("rb")


class _File:
    """A text file's layout, found from its first lines."""

    def __init__(
        self, path: Path, encoding: str, head: bytes, expected: set[str], separator: str | None
    ) -> None:
        self.path, self.encoding = path, encoding
        text = codecs.getincrementaldecoder(encoding)().decode(head)
        if 0 < text.count("\0") < len(text) / 100:
            line = text.count("\n", 0, text.index("\0")) + 1
            raise ValueError(
                f"{path}, line {line}: holds a NUL character. Remove these, if it is a table of text."
            )
        if "\0" in text or re.match(r'\s*(\[\s*)?\{\s*"', text):
            raise ValueError(f"{path} is not a table of text. Save it as CSV, TSV, Parquet or Excel.")
        lines = io.StringIO(text, newline="").readlines()
        if len(head) == _HEAD_BYTES:
            lines.pop()  # it was cut
        if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):  # Excel's convention
            separator, lines[0] = separator or declared[1], "\n"

        layouts = []
        for candidate in [separator] if separator else _SEPARATORS:
            if records := list(islice(_records(lines, candidate), _HEAD_ROWS)):
                position = find_header([record.cells for record in records], expected)
                header, body = records[position].cells, records[position + 1 :]
                even = sum(len(record.cells) == len(header) for record in body) >= len(body) / 2
                merit = (count_expected(header, expected), len(header) > 1 and even, len(header))
                layouts.append((merit, candidate, position, records))
        if not layouts:
            raise ValueError(f"{path} is empty, or has no line in its first {_HEAD_BYTES:,} bytes.")
        _, self.separator, position, records = max(layouts, key=lambda layout: layout[0])
        self.header, self.sample = records[position], records[position + 1 :]
        self.has_title, self.is_padded = position > 0, f"{self.separator} " in text
        check_header(f"{path}, line {self.header.first_line}", self.header.cells)

    def _text(self) -> IO[str]:
        return io.TextIOWrapper(_open(self.path), self.encoding, newline="")

    def _body(self) -> Iterator[_Record]:
        with self._text() as text:
            yield from (r for r in _records(text, self.separator) if r.first_line > self.header.last_line)

    def _refuse_long_rows(self, records: Iterable[_Record], width: int) -> None:
        named = len(self.header.cells)
        for record in records:
            if len(record.cells) > width or any(cell.strip() for cell in record.cells[named:]):
                raise ValueError(
                    f"{self.path}, line {record.first_line}: has {len(record.cells)} cells, but the header "
                    f"has {named}. Name every column, and quote cells that hold {self.separator!r}."
                )

    def read(self, as_typed: set[str], given_decimal: str | None, max_bytes: int) -> Table:
        header = self.header.cells
        # Lines may end in separators.
        width = max(len(record.cells) for record in [self.header, *self.sample])
        self._refuse_long_rows(self.sample, width)
        limits.check_text(self.path, _is_packed(self.path), width, max_bytes)

        decimal = given_decimal or cells.vote_on_decimal(c for r in self.sample for c in r.cells[:100])
        points_may_group = decimal is None and self.separator == ";"
        text = {i for i, name in enumerate(header) if plain(name) in as_typed}
        if points_may_group:  # for `Table.numbers` to judge from the whole column
            text |= {i for r in self.sample for i, cell in enumerate(r.cells) if cells.decimal_marks(cell)}
        frame = self._parse(width, text, "," if decimal == "," != self.separator else ".")
        if frame.iloc[:, len(header) :].notna().any(axis=None):
            self._refuse_long_rows(self._body(), width)

        notes = []
        if self.has_title:
            notes.append(f"The header is on line {self.header.first_line}; the lines above it were left out.")
        if decimal == "," and not given_decimal:
            notes.append("Numbers were read with decimal commas.")
        table = _TextTable(self, header, frame, notes)
        table.decimal, table.points_may_group = decimal, points_may_group
        return table

    def _parse(self, width: int, text: set[int], decimal: str) -> "pd.DataFrame":
        import pandas

        with self._text() as stream, warnings.catch_warnings():
            # Such a column's cells are parsed later.
            warnings.simplefilter("ignore", pandas.errors.DtypeWarning)
            for _ in range(self.header.last_line):
                stream.readline()
            try:
                return pandas.read_csv(
                    stream,
                    sep=self.separator,
                    decimal=decimal,
                    header=None,
                    names=range(width),
                    index_col=False,
                    dtype=dict.fromkeys(text, object),
                    skipinitialspace=self.is_padded,  # which is slower
                    keep_default_na=False,  # "None" and "NA" may be labels
                    na_values=[""],
                )
            except pandas.errors.ParserError as error:
                self._refuse_long_rows(self._body(), width)
                if "EOF inside string" not in str(error):
                    raise limits.damaged(self.path, error) from None
                line = max(record.first_line for record in self._body())
                raise ValueError(f"{self.path}, line {line}: a quote opens and never closes.") from None

    def locate(self, row: int) -> str:
        """Reads the file again, which costs nothing until there is an error to report."""
        record = next(islice(self._body(), row, None), None)
        return f"row {row + 1} under the header" if record is None else f"line {record.first_line}"


class _TextTable(Table):
    def __init__(self, file: _File, header: list[str], frame: "pd.DataFrame", notes: list[str]) -> None:
        super().__init__(str(file.path), header, frame, file.locate, notes, typed=False)

    def where(self, row: int) -> str:
        # `locate` passes over empty rows by itself.
        place = self.positions()[row]
        return self._locate(int(place if self._filled is None else self._filled.searchsorted(place)))


def as_text(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(cell, str) and (
        cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    ):
        return f"'{cell}"
    return cell


def write_csv(
    path: str | os.PathLike[str] | TextIO, header: Iterable[object], rows: Iterable[Iterable[object]]
) -> None:
    """Write UTF-8, or to an open stream. A failure spares the file already there."""
    if not isinstance(path, str | os.PathLike):
        _write(csv.writer(path), header, rows)
        return
    with replacing(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        _write(csv.writer(file), header, rows)


def _write(writer: Any, header: Iterable[object], rows: Iterable[Iterable[Any]]) -> None:
    writer.writerow(map(as_text, header))
    writer.writerows(map(as_text, row) for row in rows)
