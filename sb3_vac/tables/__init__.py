"""Read tables as people save them, and write them so that text stays text.

Importing this needs neither torch nor pandas; reading needs the `offline` extra.
"""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from sb3_vac.inputs.checks import import_extra
from sb3_vac.inputs.limits import DEFAULT_MAX_BYTES
from sb3_vac.inputs.text import plain
from sb3_vac.tables.columns import Table
from sb3_vac.tables.delimited import read_delimited, write_csv
from sb3_vac.tables.typed import read_excel, read_frame, read_parquet

__all__ = ["Table", "is_frame", "is_table_file", "plain", "read_table", "write_csv"]

_SUFFIXES = {".csv", ".tsv", ".tab", ".txt", ".gz", ".parquet", ".pq", ".xlsx", ".xlsm", ".xls"}
_OPTIONS = {
    "a text file": {"encoding", "separator", "decimal"},
    "an Excel file": {"sheet", "decimal"},
    "a Parquet file": {"decimal"},
    "a data frame": {"decimal"},
}
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file. Save it as .xlsx or CSV, without a password",
    b"<stata_d": "a Stata file. Save it as CSV, or pass pandas.read_stata(path)",
    b"$FL2": "an SPSS file. Save it as CSV",
    b"ARROW1": "a Feather file. Save it as CSV or Parquet, or pass pandas.read_feather(path)",
    b"SQLite f": "an SQLite database. Save its table as CSV, or pass pandas.read_sql(...)",
    b"BZh91AY": "packed with bzip2. Unpack it, or pack it with gzip",
    b"\xfd7zXZ": "packed with xz. Unpack it, or pack it with gzip",
    b"\x28\xb5\x2f\xfd": "packed with Zstandard. Unpack it, or pack it with gzip",
}


def is_table_file(path: str | os.PathLike[str]) -> bool:
    """Whether the name is that of a table."""
    return Path(path).suffix.lower() in _SUFFIXES


def is_frame(data: object) -> bool:
    """Whether `data` is a data frame of pandas, or one that converts to it, as Polars' and Arrow's do."""
    return hasattr(data, "columns") and (hasattr(data, "iloc") or hasattr(data, "to_pandas"))


def read_table(
    source: Any,
    *,
    names: Iterable[str] = (),
    text: Iterable[str] = (),
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    max_bytes: int = DEFAULT_MAX_BYTES,
    keep_empty: bool = False,
) -> Table:
    """Read CSV or TSV (gzipped too), Parquet, Excel or a data frame. What is left at None is detected.

    :param names: column names to expect, which tell the header from a title above it
    :param text: columns of a text file to keep as typed, so that 007 is not 7
    :param max_bytes: limit on the unpacked file, and on its cells at 8 bytes each
    :param keep_empty: keep a data frame's empty rows
    :raises ValueError: naming the file, the line and the remedy
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if not max_bytes > 0:
        raise ValueError(f"max_bytes must be positive, not {max_bytes!r}.")
    path = None if is_frame(source) else Path(source).expanduser()
    kind = "a data frame" if path is None else _kind(path)
    for option, value in {"encoding": encoding, "separator": separator, "sheet": sheet}.items():
        if value is not None and option not in _OPTIONS[kind]:
            raise ValueError(f"`{option}` does not apply to {kind}. Leave it out.")
    import_extra("pandas", "offline", f"Reading {kind}")
    expected = {plain(name) for name in names}
    if path is None:
        table = read_frame(source, keep_empty)
    elif kind == "a Parquet file":
        table = read_parquet(path, max_bytes)
    elif kind == "an Excel file":
        table = read_excel(path, expected, sheet, max_bytes)
    else:
        as_typed = {plain(name) for name in text}
        table = read_delimited(path, expected, as_typed, encoding, separator, decimal, max_bytes)
    table.max_bytes = max_bytes
    if decimal is not None:
        table.decimal, table.decimal_is_given = decimal, True
    if len(table) == 0:
        raise ValueError(f"{table.name} is empty: it needs at least one row under its header.")
    return table


def _kind(path: Path) -> str:
    """Goes by content, since exports often carry the wrong suffix."""
    if not path.is_file():
        raise FileNotFoundError(
            f"{path} is a folder, not a file." if path.is_dir() else f"There is no file {path}."
        )
    with path.open("rb") as file:
        start = file.read(8)
    for magic, problem in _UNREADABLE.items():
        if start.startswith(magic):
            raise ValueError(f"{path} is {problem}.")
    if start.startswith(b"PAR1"):
        return "a Parquet file"
    return "an Excel file" if start.startswith(b"PK\x03\x04") else "a text file"
