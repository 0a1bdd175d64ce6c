"""Dates and times of day that are written as text."""

import datetime
import re
import warnings
from typing import Any

_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2}|\d\d?[ -][A-Za-z]{3,9}[ -]\d{4}"
    r"|[A-Za-z]{3,9} \d\d?, \d{4})([ T]\d\d?:\d\d.*)?"
)


def is_date(cell: object) -> bool:
    return isinstance(cell, datetime.date) or (isinstance(cell, str) and bool(_DATE.fullmatch(cell.strip())))


def read_times(texts: Any, example: str) -> list[Any]:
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
