"""Bytes as text, in the encodings that people's programs save."""

import codecs

import charset_normalizer

_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]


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
