"""Tables whose cells have types: data frames, Parquet and Excel."""

import re
import warnings
import zipfile
import zlib
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from sb3_vac.inputs import limits
from sb3_vac.inputs.checks import import_extra
from sb3_vac.inputs.text import tidy
from sb3_vac.tables.cells import is_blank
from sb3_vac.tables.columns import Table
from sb3_vac.tables.margins import check_header, count_expected, find_header

if TYPE_CHECKING:
    import pandas as pd
    from openpyxl import Workbook
    from openpyxl.worksheet.worksheet import Worksheet

# Excel's XML takes about this many times as long to read as CSV, so its limit is as much lower.
_EXCEL_COST = 16


def _with_named_index(frame: "pd.DataFrame") -> "pd.DataFrame":
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(levels) if levels else frame


def read_frame(frame: "pd.DataFrame", keep_empty: bool = False) -> Table:
    if hasattr(type(frame), "compute"):  # Dask's, which may not fit in memory
        raise ValueError("The data frame is lazy, so its rows are not there yet. Pass frame.compute().")
    frame = _with_named_index(frame if hasattr(frame, "iloc") else frame.to_pandas())
    return Table(
        "The data frame", list(frame.columns), frame, lambda row: f"row {row}", keep_empty=keep_empty
    )


def read_parquet(path: Path, max_bytes: int) -> Table:
    arrow = import_extra("pyarrow", "offline", "Reading Parquet")
    parquet = import_extra("pyarrow.parquet", "offline", "Reading Parquet")
    try:
        metadata = parquet.read_metadata(path)
        groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
        chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
        limits.check_size(path, sum(chunk.total_uncompressed_size for chunk in chunks), max_bytes)
        limits.check_cells(path, sum(chunk.num_values for chunk in chunks), max_bytes)
        # Each distinct text is then held once, however many rows repeat it.
        plain_text = arrow.string(), arrow.large_string(), arrow.binary(), arrow.large_binary()
        text = {field.name for field in parquet.read_schema(path) if field.type in plain_text}
        with parquet.ParquetFile(path, read_dictionary=sorted(text)) as file:
            table = file.read()
        # Separate blocks halve the memory, but Arrow cannot make them of extension types.
        split = not any(isinstance(kind, arrow.BaseExtensionType) for kind in table.schema.types)
        frame = _with_named_index(table.to_pandas(split_blocks=split, self_destruct=split))
    except (arrow.ArrowException, OSError) as error:
        raise limits.damaged(path, error) from None
    return Table(str(path), list(frame.columns), frame, lambda row: f"row {row}")


def read_excel(path: Path, expected: set[str], sheet: str | None, max_bytes: int) -> Table:
    import pandas

    openpyxl = import_extra("openpyxl", "offline", "Reading Excel")
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
        # zipfile inflates other methods without a bound, whatever size the member declares.
        usual = all(member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members)
        if not usual or not any(member.filename == "xl/workbook.xml" for member in members):
            raise ValueError(f"{path} is a zip archive, but no Excel workbook. Unpack it, or save it as CSV.")
        _check_excel_size(path, sum(member.file_size for member in members), max_bytes)
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not needed
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            chosen = _choose_sheet(path, book, expected, sheet, max_bytes)
            lines, rows = zip(*_filled_rows(path, chosen, max_bytes), strict=True)
            uncomputed, merged = _uncomputed(openpyxl, path, chosen), _merged_ranges(openpyxl, path, chosen)
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, SyntaxError, OSError) as error:
        raise limits.damaged(path, error) from None

    position = find_header(rows, expected)
    check_header(f"{path}, row {lines[position]}", rows[position])
    width = max(map(len, rows[position:]))
    limits.check_cells(path, len(rows) * width, max_bytes)
    header, *body = ([*row, *(None,) * (width - len(row))] for row in rows[position:])
    for left, top, right, bottom in merged:  # only a range's first cell holds its value
        covered = body[bisect_left(lines, top) - position - 1 : bisect_right(lines, bottom) - position - 1]
        if top > lines[position] and covered and lines[bisect_left(lines, top)] == top and left <= width:
            for row in covered:
                row[left - 1 : right] = [covered[0][left - 1]] * (min(right, width) - left + 1)
    notes = [f"The sheet `{chosen.title}` was read."] if len(book.worksheets) > 1 and sheet is None else []
    if position:
        notes.append(f"The header is in row {lines[position]}; the rows above it were left out.")
    frame = pandas.DataFrame(body, columns=range(width), dtype=object).infer_objects()
    table = _Sheet(str(path), header, frame, lambda row: f"row {lines[position + 1 + row]}", notes)
    table.uncomputed = {
        tidy(header[column]): np.isin(lines[position + 1 :], bad)
        for column, bad in uncomputed.items()
        if column < width
    }
    return table


class _Sheet(Table):
    uncomputed: dict[str, np.ndarray]
    """For some columns, the rows that hold a formula without its value."""

    def _held(self, column: str) -> "pd.Series":
        if column in self.uncomputed and (bad := self.uncomputed[column][self.positions()]).any():
            raise self.error(
                column,
                int(bad.argmax()),
                "holds a formula whose value was never stored. Open the file in a spreadsheet, recalculate "
                "it and save it, or write the values.",
            )
        return super()._held(column)


def _merged_ranges(openpyxl: ModuleType, path: Path, sheet: "Worksheet") -> list[tuple[int, int, int, int]]:
    """Left, top, right and bottom, from 1. openpyxl would first make a cell for all they cover."""
    with zipfile.ZipFile(path) as archive:
        ranges = re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', archive.read(sheet._worksheet_path))
    return [openpyxl.utils.range_boundaries(each.decode()) for each in ranges]


def _uncomputed(openpyxl: ModuleType, path: Path, sheet: "Worksheet") -> dict[int, list[int]]:
    """For each column, the rows whose formula has no value. openpyxl stores none, and XlsxWriter zeros."""
    with zipfile.ZipFile(path) as archive:
        sheets = [name for name in archive.namelist() if name.startswith("xl/worksheets/")]
        if not any(re.search(rb"<(\w+:)?f[ >]", archive.read(name)) for name in sheets):
            return {}
        is_stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
    found: dict[int, dict[int, object]] = {}
    with path.open("rb") as file:
        formulas = openpyxl.load_workbook(file, read_only=True, keep_links=False)[sheet.title]
        formulas.reset_dimensions()
        for line, rows in enumerate(zip(formulas.iter_rows(), sheet.iter_rows(), strict=True), 1):
            for column, (formula, stored) in enumerate(zip(*rows, strict=True)):
                if formula.data_type == "f" and stored.data_type == "n":
                    found.setdefault(column, {})[line] = stored.value
    return {
        column: [line for line, value in values.items() if value is None or all_zero]
        for column, values in found.items()
        for all_zero in [is_stale and not any(values.values())]
    }


def _check_excel_size(path: Path, size: int, max_bytes: int) -> None:
    if size * _EXCEL_COST > max_bytes:
        raise ValueError(
            f"{path} unpacks to at least {size:,} bytes, past the limit for Excel of "
            f"{max_bytes // _EXCEL_COST:,} (max_bytes / {_EXCEL_COST}). Save it as CSV, or raise max_bytes."
        )


def _filled_rows(path: Path, sheet: "Worksheet", max_bytes: int) -> Iterator[tuple[int, tuple[object, ...]]]:
    sheet.reset_dimensions()  # writers often declare them wrongly
    count = 0
    for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
        count += len(row) + 1  # one far-off cell makes a long row
        _check_excel_size(path, count * limits.CELL_BYTES, max_bytes)
        if not all(map(is_blank, row)):
            yield line, tuple(row)


def _choose_sheet(
    path: Path, book: "Workbook", expected: set[str], name: str | None, max_bytes: int
) -> "Worksheet":
    merits = {}
    for sheet in book.worksheets:
        if sheet.sheet_state != "visible" and sheet.title != name:
            continue
        if top := [row for _, row in islice(_filled_rows(path, sheet, max_bytes), 50)]:
            merits[sheet.title] = max(count_expected(row, expected) for row in top)
    if not merits:
        raise ValueError(f"{path} is empty: it needs a header and at least one row.")
    best = [title for title, merit in merits.items() if merit == max(merits.values())]
    if name in merits or (name is None and len(best) == 1):
        return book[name or best[0]]
    problem = "several sheets that could hold the table" if name is None else f"no table in a sheet {name!r}"
    raise ValueError(f"{path} has {problem}. Set `sheet` to one of {', '.join(map(repr, merits))}.")
