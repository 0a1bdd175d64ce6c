"""Read `key=value` pairs as they are typed on the command line."""

import ast
import re
from typing import Any

from sb3_vac.experiments.compare.errors import CompareError

_WORDS = {"true": True, "false": False, "none": None, "null": None}


def parse_value(text: str) -> Any:
    """A Python literal, or else the text itself."""
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError):
        return _WORDS.get(text.lower(), text)


def parse_assignments(text: str) -> list[tuple[str, str]]:
    """Split `a=1,b=[2,3]` at the commas outside brackets and quotes. `a:1`, the Zoo's form, works too."""
    parts, depth = [""], 0
    for token in re.findall(r"""'[^']*'|"[^"]*"|.""", text, re.DOTALL):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    if depth != 0:
        raise CompareError(f"the brackets in {text!r} do not match. Quote an argument that has spaces.")
    pairs = []
    for part in parts:
        match = re.fullmatch(r"\s*([A-Za-z_][\w.-]*)\s*[=:]\s*(\S.*?)\s*", part, re.DOTALL)
        if match is None:
            raise CompareError(f"expected key=value, not {part!r} in {text!r}.")
        pairs.append((match[1], match[2]))
    return pairs


def refuse_repeats(names: list[str]) -> None:
    for name in names:
        if names.count(name) > 1:
            raise CompareError(f"{name} is given twice; keep one.")
