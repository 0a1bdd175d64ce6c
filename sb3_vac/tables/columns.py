"""A table whose columns are read as numbers, flags, labels or times, with errors that name the line."""

import contextlib
import math
import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sb3_vac.inputs.text import Label, natural_order, plain, tidy, typed_label
from sb3_vac.tables import cells
from sb3_vac.tables.cells import is_date, read_times

if TYPE_CHECKING:
    import pandas as pd

_EMPTY = "the cell is empty. Fill it in, or remove the row"

_AMBIGUOUS = "is ambiguous: the day or the month could come first. Write dates as 2024-01-31"


class MissingColumnError(ValueError):
    """A table has no column called `name`."""

    name: str
    columns: list[str]


class Table:
    """Named columns without empty rows or pandas' index column.

    :param frame: a pandas frame, which is left unchanged
    :param locate: names the place of the frame's n-th row in its source, such as "line 17"
    :param typed: False if the source held nothing but text
    :param keep_empty: keep the empty rows after all
    """

    def __init__(
        self,
        name: str,
        header: Sequence[Hashable],
        frame: "pd.DataFrame",
        locate: Callable[[int], str],
        notes: Sequence[str] = (),
        typed: bool = True,
        keep_empty: bool = False,
    ) -> None:
        self.name, self.notes = name, list(notes)
        self.decimal: str | None = None
        self.decimal_is_given = False
        self.max_bytes = math.inf  # for whatever is made of it
        self.points_may_group = False  # whether 1.234 could be a whole number in this source
        self._typed, self._locate = typed, locate
        self._kept: np.ndarray | None = None
        self._rows = len(frame)
        self._series: dict[str, object] = {}
        self._repeated: set[str] = set()
        for position, (cell, (_, series)) in enumerate(zip(header, frame.items(), strict=False)):
            column = tidy(cell)
            if not column or re.fullmatch(r"Unnamed: [\d.]+", column):
                if series.isna().all():
                    continue
                if not self._series:
                    self.notes.append("The unnamed first column was taken for an index, and left out.")
                    continue
                column = f"column {position + 1}"
            if column in self._series:
                self._repeated.add(column)
            self._hold(column, series)
        self._by_plain_name: dict[str, list[str]] = {}
        for column in self._series:
            self._by_plain_name.setdefault(plain(column), []).append(column)
        if not keep_empty and (filled := _filled_rows(frame)) is not None:
            self.keep(filled)
        self._filled = self._kept

    def __len__(self) -> int:
        return self._rows

    @property
    def columns(self) -> list[str]:
        return list(self._series)

    def keep(self, rows: np.ndarray) -> None:
        """Leave out all other rows. Messages still name places as the source does."""
        self._kept, self._rows = self.positions()[rows], len(rows)
        for column, series in zip(self.columns, self.unchecked(), strict=True):
            kept = series.iloc[rows]
            # The cells that are gone may be all that made floats of whole numbers.
            made_floats = series.dtype == np.float64 and series.hasnans
            if made_floats and (kept.abs() < 2**53).all() and (kept == kept.round()).all():
                kept = kept.astype(np.int64)
            self._hold(column, kept)

    def _hold(self, column: str, series: "pd.Series") -> None:
        # A series is a dozen objects, which in a wide table keep the garbage collector busy.
        if series.dtype.kind in "US":  # Arrow's text and bytes, which every other frame holds as objects
            series = series.astype(object).where(series.notna(), None)
        is_numbers = isinstance(series.dtype, np.dtype) and series.dtype.kind in "biuf"
        self._series[column] = series.to_numpy() if is_numbers else series

    def unchecked(self) -> Iterator["pd.Series"]:
        """Every column, even those that `series` would refuse."""
        return map(_as_series, self._series.values())

    # ---- names and places

    def find(self, *names: str) -> str | None:
        """The column with the first of these names that exists, in any letter case."""
        for name in names:
            found = [name] if name in self._series else self._by_plain_name.get(plain(name), [])
            if len(found) > 1:
                raise ValueError(f"{self.name} has both `{found[0]}` and `{found[1]}`. Rename one.")
            if found:
                return found[0]
        return None

    def require(self, *names: str) -> str:
        found = self.find(*names)
        if found is None:
            error = MissingColumnError(f"{self.name} has no column `{names[0]}`. {self.describe_columns()}")
            error.name, error.columns = names[0], self.columns
            raise error
        return found

    def describe_columns(self) -> str:
        more = f" and {len(self._series) - 40:,} more" if len(self._series) > 40 else ""
        return f"Its columns are {', '.join(f'`{column:.60}`' for column in self.columns[:40])}{more}."

    def where(self, row: int) -> str:
        """The row's place as its source counts, such as "line 17"."""
        return self._locate(int(row if self._kept is None else self._kept[row]))

    def positions(self) -> np.ndarray:
        """Each row's place under the header, from 0, as pandas counts it."""
        return np.arange(len(self)) if self._kept is None else self._kept

    def error(self, column: str, row: int, problem: str) -> ValueError:
        return ValueError(f"{self.name}, {self.where(row)}, column `{column}`: {problem}")

    def refuse(self, column: str, bad: np.ndarray, problem: str) -> None:
        """Raise for the first row in which `bad` is true. `problem` goes on from the cell's value."""
        if bad.any():
            raise self.refusal(column, bad, problem)

    def refusal(self, column: str, bad: np.ndarray, problem: str, if_empty: str = _EMPTY) -> ValueError:
        row, series = int(bad.argmax()), self.series(column)
        cell = series.iloc[row]
        empty = series.iloc[row : row + 1].isna().all() or cells.is_blank(cell)
        shown = f"{cell!r:.80}" if isinstance(cell, str) else f"{cell!s:.80}"
        others = f" {int(bad.sum()):,} rows are affected." if bad.sum() > 1 else ""
        if isinstance(cell, str) and plain(cell) == plain(column):
            problem = "repeats the header. Remove this row"
        elif problem == "is not a number" and row == 0 and not others and not re.search(r"[#\d]", shown):
            problem += ". If this is a row of units, remove it"
        elif cells.is_total(next((c for s in self.unchecked() if isinstance(c := s.iloc[row], str)), None)):
            others += " This looks like a row of totals; if so, remove it."
        return self.error(column, row, f"{if_empty if empty else f'{shown} {problem}'}.{others}")

    # ---- values

    def series(self, column: str) -> "pd.Series":
        return _as_series(self._held(column))

    def dtype(self, column: str) -> "np.dtype | pd.api.extensions.ExtensionDtype":
        return self._held(column).dtype

    def _held(self, column: str) -> "pd.Series":
        if column in self._repeated:
            raise ValueError(f"{self.name} has two columns called `{column}`. Rename one.")
        return self._series[column]

    def _distinct(self, column: str) -> tuple[np.ndarray, list[object]]:
        """Codes and distinct cells, so that each is parsed once. The last cell is None, for code -1."""
        try:
            codes, distinct = self.series(column).factorize()
        except (TypeError, NotImplementedError):
            raise self.error(column, 0, "holds lists or records, where single values are needed.") from None
        return codes, [*np.asarray(distinct), None]

    def empty(self, column: str) -> np.ndarray:
        return np.array(self.series(column).isna())

    def is_integral(self, column: str) -> bool:
        """Whether the column's numbers are written or stored without decimals."""
        kind = self.dtype(column).kind
        if kind in "biuf":
            return kind != "f"
        return not any(isinstance(c, float) or cells.decimal_marks(c) for c in self._distinct(column)[1])

    def has_units(self, column: str) -> bool:
        """Whether any cell has a currency or per cent sign."""
        return self.dtype(column).kind == "O" and any(map(cells.unit_of, self._distinct(column)[1]))

    def is_text(self, column: str) -> bool:
        """Whether the column holds words. One that is mostly numbers is taken for numbers with mistakes."""
        if self.dtype(column).kind in "biuf":
            return False
        codes, distinct = self._distinct(column)
        sample = [distinct[code] for code in codes[:: max(len(codes) // 2000, 1)]]
        sample = [
            cell for cell in sample if cells.to_label(cell) not in (None, "NA", "N/A", "n/a", "NULL", "-")
        ]
        return sum(map(cells.is_number, sample)) < len(sample) / 2

    def numbers(
        self,
        column: str,
        finite: bool = True,
        optional: np.ndarray | None = None,
        widen: bool = True,
        blanks: bool = False,
    ) -> np.ndarray:
        """The column as float64, which may share the source's memory.

        :param finite: False lets ±inf through
        :param optional: rows that may lack a number, and then get NaN
        :param blanks: let any cell be empty or say so, as NA does. It then gets NaN.
        :param widen: False leaves float32 as it is, which saves a copy
        """
        series = self._held(column)
        excused: Any = blanks
        if isinstance(series, np.ndarray):
            values = (
                series if series.dtype == np.float32 and not widen else series.astype(np.float64, copy=False)
            )
        elif series.dtype.kind in "biuf":
            values = series.to_numpy(np.float64, na_value=np.nan)
        elif series.dtype.kind in "mM":
            values, excused = np.full(len(series), np.nan), blanks & series.isna().to_numpy()
        else:
            codes, distinct = self._distinct(column)
            decimal = self._decimal_of(column, codes, distinct)
            numbers = np.array([cells.to_number(cell, decimal) for cell in distinct])
            self._refuse_mixed_units(column, codes, distinct, numbers)
            values, excused = numbers[codes], blanks and np.array([*map(cells.is_missing, distinct)])[codes]
        if not np.isfinite(values).all():
            missing = np.isnan(values) & np.logical_not(excused)
            self.refuse(column, missing if optional is None else missing & ~optional, "is not a number")
            if finite:
                self.refuse(column, np.isinf(values), "is not finite")
        return values

    def _refuse_mixed_units(
        self, column: str, codes: np.ndarray, distinct: list[object], numbers: np.ndarray
    ) -> None:
        units = np.array([*map(cells.unit_of, distinct)])
        telling = np.nan_to_num(numbers) != 0
        unit = next((str(unit) for unit in units[telling] if unit), None)
        if unit is not None:  # a bare 15 beside 12% could be either; beside $12 it is in dollars
            other = telling & (units != unit) & ((units != "") | (unit == "%"))
            self.refuse(column, other[codes], f"is not in {unit}, as other cells are. Use one unit")

    def _decimal_of(self, column: str, codes: np.ndarray, distinct: list[Any]) -> str:
        decimal = self.decimal if self.decimal_is_given else cells.vote_on_decimal(distinct) or self.decimal
        if decimal is None:
            doubtful = [
                cells.decimal_marks(cell) == ".," and (self.points_may_group or "," in cell)
                for cell in distinct
            ]
            self.refuse(
                column,
                np.array(doubtful)[codes],
                "is ambiguous: the mark could set off decimals or thousands. Pass decimal=',' or decimal='.'",
            )
        elif decimal == "," and self.decimal != ",":
            self.notes.append(f"`{column}` was read with decimal commas.")
        return decimal or "."

    def flags(self, column: str) -> np.ndarray:
        if self.dtype(column).kind in "biuf":
            values = self.numbers(column)
        else:
            codes, distinct = self._distinct(column)
            values = np.array([cells.to_flag(cell) for cell in distinct])[codes]
        self.refuse(column, (values != 0) & (values != 1), "is not a flag; use 0 and 1, or TRUE and FALSE")
        return values == 1

    def labels(self, column: str, optional: np.ndarray | None = None) -> tuple[np.ndarray, list[Label]]:
        """Each row's position among the sorted labels, and the labels: all numbers, or all text.

        :param optional: rows that may be empty, and then get -1
        """
        codes, distinct = self._distinct(column)
        found = [cells.to_label(cell) for cell in distinct]
        missing = np.array([label is None for label in found])[codes]
        self.refuse(column, missing if optional is None else missing & ~optional, "stands for no value")
        present = {label for label in found if label is not None}
        final = {label: label if self._typed else typed_label(label, self.decimal) for label in present}
        if len(set(final.values())) < len(final) or any(isinstance(label, str) for label in final.values()):
            final = {label: str(label) for label in present}
        labels = sorted(set(final.values()), key=natural_order)
        position = {label: i for i, label in enumerate(labels)}
        return np.array([-1 if label is None else position[final[label]] for label in found])[codes], labels

    def groups(self, column: str) -> np.ndarray:
        """Whole numbers that are equal, and sort, as the column's labels do."""
        series = self.series(column)
        if series.dtype.kind in "iu" and not series.hasnans:
            return series.to_numpy().astype(np.int64, copy=False)
        codes, distinct = self._distinct(column)
        if isinstance(distinct[0], bytes) and codes.min() >= 0:
            return self.labels(column)[0]
        with contextlib.suppress(TypeError, ValueError, OverflowError):  # far quicker, where ids are numbers
            numbers = np.array(distinct[:-1], dtype=object).astype(np.int64)
            if codes.min() >= 0 and len(np.unique(numbers)) == len(numbers):
                return numbers[codes]
        return self.labels(column)[0]

    def times(self, column: str) -> np.ndarray:
        """Numbers that sort as the column's steps, dates or times of day do."""
        import pandas

        series = self.series(column)
        if series.dtype.kind in "mM" or isinstance(series.dtype, pandas.PeriodDtype):
            self.refuse(column, series.isna().to_numpy(), "is no time")
            if hasattr(series.array, "asi8"):
                return series.array.asi8
            return series.factorize(sort=True)[0]  # Arrow's
        if getattr(series.dtype, "ordered", False):
            self.refuse(column, series.isna().to_numpy(), "is no time")
            return series.cat.codes.to_numpy(np.int64)
        if series.dtype.kind in "iu" and not series.hasnans:  # nanoseconds are too long for a float
            return series.to_numpy(np.int64)
        if not self.is_text(column):
            return self.numbers(column)
        best, others = self._readings(column)
        self.refuse(column, best.isna().to_numpy(), "is not a number, or a date written like the others")
        for other in others:
            self.refuse(column, (other.rank() != best.rank()).to_numpy(), _AMBIGUOUS)
        return best.array.asi8

    def _readings(self, column: str) -> tuple[Any, list[Any]]:
        """The reading of a column of text as times that fails least, and all that do as well."""
        import pandas

        codes, distinct = self._distinct(column)
        texts = pandas.Series(["" if cell is None else str(cell).strip() for cell in distinct], dtype=object)
        readings = read_times(texts, next((texts[code] for code in codes if texts[code]), ""))
        least = min(times.isna().sum() for times in readings)
        equal = [
            times.iloc[codes].reset_index(drop=True) for times in readings if times.isna().sum() == least
        ]
        return equal[0], equal[1:]

    def is_plain(self, column: str) -> bool:
        """Whether the column can be read, and its cells hold no lists or dicts."""
        try:
            first = self.series(column).iloc[:5]
        except ValueError:
            return False
        return not any(isinstance(cell, list | dict | np.ndarray) for cell in first)

    def holds_dates(self, column: str) -> bool:
        if not self.is_plain(column) or self.dtype(column).kind in "biufm":
            return False
        sample = [
            cell for cell in self.series(column).iloc[:200].dropna() if cells.to_label(cell) is not None
        ]
        return bool(sample) and all(map(is_date, sample))

    def days(self, column: str, strict: bool = True) -> np.ndarray:
        """Dates as days since 1970, with NaN for a blank.

        :param strict: refuse what is no date, or an ambiguous one
        """
        import pandas

        if self.dtype(column).kind == "M":
            dates = pandas.to_datetime(self.series(column), utc=True)
        else:
            dates, others = self._readings(column)
            if strict:
                self.refuse(
                    column, dates.isna().to_numpy() & ~self.empty(column), "is no date like the others"
                )
                for other in others:
                    self.refuse(column, ((other != dates) & dates.notna()).to_numpy(), _AMBIGUOUS)
        since = (dates - pandas.Timestamp(0, tz="UTC")) / pandas.Timedelta(days=1)
        return since.to_numpy(float, na_value=np.nan)

    def nested(self, column: str, rows: int | None = None) -> list[Any] | None:
        """The cells, or the first `rows` of them, if they hold arrays, dicts or text such as "[1, 2]"."""
        whole = self._held(column)
        if whole.dtype.kind in "biufmM":
            return None
        series, sample = whole.iloc[:rows], whole.iloc[:1000].dropna().tolist()
        first = sample[0] if sample else None
        if not isinstance(first, str | bytes):
            if not hasattr(first, "__len__"):
                return None
            self.refuse(column, series.isna().to_numpy(), "is no list")
            return [_stacked(cell) for cell in series.tolist()]
        if not isinstance(first, str) or cells.to_vector(first) is None or _are_debts(sample):
            return None
        vectors = [cells.to_vector(cell) if isinstance(cell, str) else None for cell in series.tolist()]
        bad = np.array([vector is None or len(vector) != len(vectors[0] or ()) for vector in vectors])
        self.refuse(column, bad, "is not a list of as many numbers as the first row's")
        return vectors


def _as_series(held: object) -> "pd.Series":
    import pandas

    return pandas.Series(held, copy=False) if isinstance(held, np.ndarray) else held


def _stacked(cell: object) -> Any:
    """Arrow gives a matrix as an array of arrays."""
    if isinstance(cell, np.ndarray) and cell.dtype == object:
        return [_stacked(part) for part in cell]
    return cell


def _are_debts(sample: list[object]) -> bool:
    """Whether a first cell such as (1,580.52) is a negative amount, and no pair."""
    return cells.is_number(sample[0]) and (
        any(cells.to_vector(str(cell)) is None for cell in sample)
        or not any(math.isnan(cells.to_number(cell, ".")) for cell in sample)
    )


def _filled_rows(frame: "pd.DataFrame") -> np.ndarray | None:
    """The positions of the rows that hold anything, or None if all do."""
    empty = np.arange(len(frame))
    # Numbers first: one full column of them settles it at once.
    for position in np.argsort([dtype.kind not in "biuf" for dtype in frame.dtypes], kind="stable"):
        series = frame.iloc[:, position]
        series = series if len(empty) == len(frame) else series.iloc[empty]
        blank = series.isna().to_numpy()
        if series.dtype.kind not in "biufmM":
            blank = blank | np.array([cells.is_blank(cell) for cell in series.tolist()], dtype=bool)
        empty = empty[blank]
        if len(empty) == 0:
            return None
    return np.delete(np.arange(len(frame)), empty)
