"""Read `key=value` pairs as they are typed on the command line. `key:value`, the RL Zoo's form, works too."""

import ast
import builtins
import re
import warnings
from collections.abc import Mapping
from pkgutil import resolve_name
from typing import Any

WORDS = {"none": None, "null": None, "true": True, "false": False, "yes": True, "no": False}
_PAIR = re.compile(r"\s*([A-Za-z_][\w.-]*)\s*[=:]\s*(\S.*?)\s*", re.DOTALL)
# Dates, ranges and telephone numbers, which Python would take for arithmetic.
_JOINED_DIGITS = re.compile(r"\d+(-\d+)+|\d+(/\d+){2,}|0\d+")
_ARITHMETIC = re.compile(r"[\d_.eE+*/\s()-]+")
_FIRST_NAME = re.compile(r"([A-Za-z_]\w*)((?:\.\w+)*)(.*)", re.DOTALL)

# What code may name without importing it. Each is imported when it is used.
_MODULES = {"th": "torch", "torch": "torch", "nn": "torch.nn", "np": "numpy", "gym": "gymnasium"}
_MODULES |= {"spaces": "gymnasium.spaces", "sb3": "stable_baselines3"}
_NAMES = _MODULES | {
    name.partition(":")[2]: name
    for name in (
        "sb3_vac:BFFReplayBuffer",
        "stable_baselines3:HerReplayBuffer",
        "stable_baselines3.common.buffers:ReplayBuffer",
        "stable_baselines3.common.buffers:DictReplayBuffer",
        "stable_baselines3.common.noise:NormalActionNoise",
        "stable_baselines3.common.noise:OrnsteinUhlenbeckActionNoise",
        "stable_baselines3.common.sb2_compat.rmsprop_tf_like:RMSpropTFLike",
    )
}


class AssignmentError(ValueError):
    """Text that does not spell pairs, or code that cannot be run."""


def parse_value(text: str, names: Mapping[str, object] | None = None) -> Any:
    """The value that was typed: as `parse_data` reads it, or the result of code such as `dict(f=nn.ReLU)`.

    A bare word is never code, so `eval` and `max` are text.

    :param names: more that code may use
    """
    value, names = parse_data(text), names or {}
    if value != text:
        return value
    first, attributes, rest = match.groups() if (match := _FIRST_NAME.fullmatch(text)) else ("", "", "")
    is_call = rest.startswith("(") and (first in _NAMES or first in names or hasattr(builtins, first))
    is_code = is_call or text.startswith(("(", "[", "{")) or re.match(r"lambda\b.*:", text)
    if not (is_code or (first in _MODULES and attributes)):
        return text
    try:
        return run_code(text, names)
    except Exception as error:
        if not is_code:  # a file called gym.csv
            return text
        raise AssignmentError(
            f"cannot evaluate {text!r}: {error}. To pass it as text, quote it twice: \"'{text}'\"."
        ) from None


def parse_data(text: str) -> Any:
    """A Python literal, arithmetic on numbers or a word such as `false`; or else the text itself."""
    is_enclosed = text.startswith(("(", "[", "{", "'", '"'))
    if _JOINED_DIGITS.fullmatch(text) or ("#" in text and not is_enclosed):
        return text
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Python's remarks on text that is no code
            value = (
                eval(text, {"__builtins__": {}}) if _ARITHMETIC.fullmatch(text) else ast.literal_eval(text)
            )
    except (ValueError, SyntaxError, TypeError, NameError, AttributeError, ArithmeticError):
        return WORDS.get(text.lower(), text)
    return text if value is ... or isinstance(value, complex) else value


def run_code(code: str, names: Mapping[str, object] | None = None) -> Any:
    """Evaluate a Python expression, with the names that the RL Zoo offers."""
    used = {node.id for node in ast.walk(ast.parse(code.strip())) if isinstance(node, ast.Name)}
    return eval(code, {**(names or {}), **{name: resolve_name(_NAMES[name]) for name in used & set(_NAMES)}})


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
