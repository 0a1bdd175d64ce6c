"""Write CSV in which users' text stays text."""

import csv
import os
from collections.abc import Iterable
from typing import Any, TextIO

from sb3_vac.saving.atomic import replacing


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
