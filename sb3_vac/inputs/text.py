"""Text as people save it and mean it: encodings, and comparing and sorting names and labels."""

import codecs
import re
import unicodedata
from functools import lru_cache
from typing import Any

import charset_normalizer

_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]

Label = str | int | float | bool

_AS_PYTHON_WRITES = re.compile(r"-?(0|[1-9]\d{0,17})(\.\d+)?", re.ASCII)


def likely_encodings(head: bytes) -> list[str]:
    """The encodings to try, in order, for a file that begins with `head`."""
    if head.startswith(codecs.BOM_UTF8):
        return ["utf-8-sig"]
    sample = head[:2000]
    if sample.count(0) > len(sample) / 4 or sample.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        # Left to choose among all encodings, it guesses wildly on short files.
        found = charset_normalizer.from_bytes(sample, cp_isolation=_WIDE, threshold=0.5).best()
        return ["utf-16-le" if found is None else found.encoding.replace("_", "-")]
    # Windows-1252 text hardly ever spells a UTF-8 letter, so a file with some is UTF-8 with a mistake.
    loose = head.decode(errors="replace")
    letters = len(loose) - len(loose.encode("ascii", "ignore")) - loose.count("\ufffd")
    return ["utf-8"] if letters >= max(loose.count("\ufffd"), 1) else ["utf-8", "cp1252"]


def decode(raw: bytes) -> str:
    """A small file's text, with U+FFFD for what no likely encoding reads."""
    texts = [raw.decode(encoding, errors="replace") for encoding in likely_encodings(raw)]
    return min(texts, key=lambda text: text.count("\ufffd"))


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
