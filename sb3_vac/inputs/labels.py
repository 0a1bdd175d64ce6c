"""Compare and sort the names of columns, and the labels in them, as people mean them."""

import re
import unicodedata
from functools import lru_cache
from typing import Any

Label = str | int | float | bool

_AS_PYTHON_WRITES = re.compile(r"-?(0|[1-9]\d{0,17})(\.\d+)?", re.ASCII)


def tidy(name: object) -> str:
    return "" if name is None else unicodedata.normalize("NFC", str(name)).strip("\ufeff\u200b").strip()


@lru_cache(2**14, typed=True)
def plain(name: object) -> str:
    """A name without the differences that people do not mean: case, and spaces or hyphens for `_`."""
    return re.sub(r"[\s-]+", "_", tidy(name).casefold())


def typed_label(label: Label, decimal: str | None = None) -> Label:
    """The number or boolean that a text label spells, so that CSV and frames agree. 007 stays text."""
    if not isinstance(label, str):
        return label
    text = label.replace(",", ".") if decimal == "," else label
    if _AS_PYTHON_WRITES.fullmatch(text):
        return int(text) if "." not in text else int(float(text)) if float(text).is_integer() else float(text)
    return {"true": True, "false": False}.get(label.casefold(), label)


def natural_order(label: Label) -> Any:
    """A sort key that puts ep2 before ep10."""
    if not isinstance(label, str):
        return label
    return re.sub(r"\d+", lambda digits: digits[0].zfill(24), label.casefold()), label
