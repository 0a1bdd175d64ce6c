"""What the text in one cell means."""

import datetime
import math
import re
import unicodedata
import warnings
from collections.abc import Iterable
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from sb3_vac.inputs.text import Label

if TYPE_CHECKING:
    import pandas as pd

# Spreadsheets write TRUE and FALSE in the language of their menus.
_BOOLEANS = dict.fromkeys(["true", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"], True)
_BOOLEANS |= dict.fromkeys(["false", "falsch", "faux", "falso", "onwaar"], False)
_FLAGS = _BOOLEANS | dict.fromkeys(["yes", "y", "t"], True) | dict.fromkeys(["no", "n", "f"], False)
_NO_VALUE = {"nan", "#n/a", "#nv", "#value!", "#ref!", "#div/0!", "#name?", "#num!", "#null!", "<na>"}
# What R, SQL, pandas, Stata and spreadsheets write where a number is missing.
_MISSING = {"", "na", "n/a", "n.a.", "nan", "null", "none", "#n/a", "#nv", "<na>", "-", "–", "—", "."}
_TOTAL = re.compile(
    r"((grand|sub)[ -]?)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt(summe|ergebnis)?"
    r"|ergebnis|average|mean|overall|all)( general| général| \(.*\))?:?",
    re.IGNORECASE,
)
_UNIT = re.compile(r"[$€£¥₹₩₽₺₪%]")
_AMOUNT = re.compile(rf"([-+]?) ?({_UNIT.pattern}(?<!%))? ?([-+]?[\d.,'’ ]*\d) ?(?(2)|{_UNIT.pattern}?)")

_PLAIN = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)", re.IGNORECASE | re.ASCII)
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,'’ ]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.'’ ]\d{3})+(,\d*)?"),
}
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " "})
_TYPOGRAPHY |= {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # full-width forms

_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2}|\d\d?[ -][A-Za-z]{3,9}[ -]\d{4}"
    r"|[A-Za-z]{3,9} \d\d?, \d{4})([ T]\d\d?:\d\d.*)?"
)


def is_blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def is_missing(cell: object) -> bool:
    """Whether a cell among numbers says that there is none."""
    return cell is None or (isinstance(cell, str) and cell.strip().casefold() in _MISSING)


def is_total(cell: Any) -> bool:
    """Whether the cell is what spreadsheets put at the head of a row of totals."""
    return isinstance(cell, str) and _TOTAL.fullmatch(cell.strip()) is not None


def unit_of(cell: object) -> str:
    """The currency or per cent sign in a cell, if any."""
    found = _UNIT.search(cell) if isinstance(cell, str) else None
    return found[0] if found else ""


def to_number(cell: Any, decimal: str) -> float:
    """NaN if the cell holds no number. TRUE is 1, $5 is 5, (5) is -5 as in accounts, and 5% is 0.05."""
    if not isinstance(cell, str):
        try:
            return float(cell)
        except (TypeError, ValueError, OverflowError):
            return math.nan
    text = cell.translate(_TYPOGRAPHY).strip()
    number = _bare_number(text, decimal)
    return (
        _amount(text, decimal)
        if math.isnan(number) and (text.endswith((")", "-")) or _UNIT.search(text))
        else number
    )


def _amount(text: str, decimal: str) -> float:
    if re.fullmatch(r"[$€£] ?-|- ?[$€£]", text):  # the accounting format's zero
        return 0.0
    if text.endswith("-") and re.match(r"[^-+(]*\d ?-$", text):  # as SAP writes it
        text = f"({text[:-1].strip()})"
    owed = re.fullmatch(r"([^\d(+-]*)\(([^+-]+)\)([^\d+-]*)", text)
    amount = _AMOUNT.fullmatch("".join(owed.groups()).strip() if owed else text)
    if amount is None:
        return math.nan
    number = _bare_number(amount[1] + amount[3], decimal)
    return (-number if owed else number) / (100 if "%" in text else 1)


def _bare_number(text: str, decimal: str) -> float:
    word = text.casefold()
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^-+\d{decimal}]", "", text)
    if decimal == ",":
        text = "" if "." in text else text.replace(",", ".")
    return float(text if _PLAIN.fullmatch(text) else _BOOLEANS.get(word, math.nan))


def is_number(cell: Any) -> bool:
    return not (math.isnan(to_number(cell, ".")) and math.isnan(to_number(cell, ",")))


def decimal_marks(cell: object) -> str:
    """The marks that could be this cell's decimal mark: both for 1,234, and none if it makes no odds."""
    if not isinstance(cell, str) or not ("." in cell or "," in cell):
        return ""
    if re.search(r"[$£] ?\(?[1-9]\d{0,2},\d{3}\b", cell):
        return "."
    if re.fullmatch(r"\s*\(\d+,\d+\)\s*", cell):  # may be a pair
        return ".," if re.search(r",\d{3}\)", cell) else ""
    return "".join(mark for mark in ".," if not math.isnan(to_number(cell, mark)))


def vote_on_decimal(cells: Iterable[object]) -> str | None:
    marks = [decimal_marks(cell) for cell in cells]
    points, commas = marks.count("."), marks.count(",")
    return None if points == commas == 0 else "." if points >= commas else ","


def to_vector(text: str) -> list[float] | None:
    """The numbers in a list, a tuple or an array, as Python and NumPy print them."""
    if "np." in text or "array(" in text:
        text = re.sub(r"np\.(?:float|u?int)\d+\(([^()]*)\)|np\.(True|False)_", r"\1\2", text)
        text = re.sub(r"^\s*array\((\[.*\])(,\s*dtype=\w+)?\)\s*$", r"\1", text, flags=re.DOTALL)
    inside = re.fullmatch(r"\s*\[(.+)\]\s*", text, re.DOTALL) or re.fullmatch(r"\s*\((.+,.*)\)\s*", text)
    numbers = (
        [_bare_number(part.translate(_TYPOGRAPHY), ".") for part in inside[1].replace(",", " ").split()]
        if inside
        else []
    )
    return numbers if numbers and not any(map(math.isnan, numbers)) else None


def to_flag(cell: object) -> float:
    if isinstance(cell, str) and cell.strip().casefold() in _FLAGS:
        return float(_FLAGS[cell.strip().casefold()])
    return to_number(cell.replace(",", ".") if isinstance(cell, str) else cell, ".")


def to_label(cell: object) -> Label | None:
    """A value that JSON can hold, or None if the cell has none."""
    if isinstance(cell, np.generic):
        cell = float(str(cell)) if isinstance(cell, np.floating) else cell.item()  # float32's 0.1 stays 0.1
    if isinstance(cell, bool | int):
        return cell
    if isinstance(cell, Real):
        number = float(cell)
        return None if not math.isfinite(number) else int(number) if number.is_integer() else number
    if isinstance(cell, bytes):
        decoded = cell.decode(errors="replace")
        # An id, and no text.
        if not decoded.isprintable() or "\ufffd" in decoded or decoded != decoded.strip():
            return f"0x{cell.hex()}"
        cell = decoded
    text = "" if cell is None else unicodedata.normalize("NFC", str(cell)).strip()
    return None if not text or text.casefold() in _NO_VALUE else text


def is_date(cell: object) -> bool:
    return isinstance(cell, datetime.date) or (isinstance(cell, str) and bool(_DATE.fullmatch(cell.strip())))


def read_times(texts: "pd.Series", example: str) -> list["pd.Timestamp"]:
    """Every way of reading these dates, each with NaT where it fails."""
    import pandas
    from pandas.tseries.api import guess_datetime_format

    if re.fullmatch(r"(\d+ days? )?\d+:\d\d(:[\d.]+)?", example):
        return [
            pandas.to_timedelta(texts.str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True), errors="coerce")
        ]
    forms: list[str | None] = ["ISO8601"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas remarks on which of the two orders it found
        if re.match(r"\d{4}", example):
            forms.append(guess_datetime_format(example))
        elif re.search("[A-Za-z]{3}", example.partition(":")[0]):  # a month's name leaves no doubt
            forms.append("mixed")
        elif short := re.fullmatch(r"\d\d?([./-])\d\d?\1\d\d", example):
            forms += [short[1].join(order) for order in (["%d", "%m", "%y"], ["%m", "%d", "%y"])]
        else:
            forms += [guess_datetime_format(example, dayfirst=first) for first in (True, False)]
        forms = [form for form in forms if form and not form.startswith("%m.")]  # nobody writes that
        return [pandas.to_datetime(texts, format=form, errors="coerce", utc=True) for form in forms]
