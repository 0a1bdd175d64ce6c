"""Read `key=value` pairs as they are typed on the command line. `key:value`, the RL Zoo's form, works too."""

import ast
import re
from typing import Any

WORDS = {"none": None, "null": None, "true": True, "false": False, "yes": True, "no": False}
_PAIR = re.compile(r"\s*([A-Za-z_][\w.-]*)\s*[=:]\s*(\S.*?)\s*", re.DOTALL)


class AssignmentError(ValueError):
    """Text that does not spell pairs."""


def parse_value(text: str) -> Any:
    """A Python literal, or a word such as `false`, or else the text itself."""
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError):
        return WORDS.get(text.lower(), text)


def parse_assignments(text: str) -> list[tuple[str, str]]:
    """Split `a=1,b=[2,3]` at the commas outside brackets and quotes."""
    parts, depth = [""], 0
    for token in re.findall(r"""'[^']*'|"[^"]*"|.""", text, re.DOTALL):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    if depth != 0:
        raise AssignmentError(f"the brackets in {text!r} do not match. Quote an argument that has spaces.")
    return [_pair(part) for part in parts]


def parse_argument(text: str) -> list[tuple[str, str]]:
    """One argument of a flag such as `--env-kwargs`: pairs as above, or one whose value has commas."""
    try:
        return parse_assignments(text)
    except AssignmentError:
        if re.search(r"[(\[{]", text) and not re.search(r"[)\]}]", text):  # cut short at a space
            raise
        return [_pair(text)]


def _pair(text: str) -> tuple[str, str]:
    if match := _PAIR.fullmatch(text):
        return match[1], match[2]
    raise AssignmentError(f"expected key=value or key:value, without spaces, not {text!r}.")


def refuse_repeats(names: list[str]) -> None:
    for name in names:
        if names.count(name) > 1:
            raise AssignmentError(f"{name} is given twice; keep one.")
