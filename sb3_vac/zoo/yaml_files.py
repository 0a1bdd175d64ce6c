"""Read a YAML config as people save it."""

import re
from pathlib import Path

from ruamel.yaml import YAML, MappingNode, Node, ScalarNode
from ruamel.yaml.constructor import DuplicateKeyError
from ruamel.yaml.error import MarkedYAMLError
from ruamel.yaml.reader import ReaderError

from sb3_vac.inputs.text import decode

MAX_BYTES = 2**20
MAX_VALUES = 50_000  # with the aliases written out

# What word processors and web pages put in place of spaces, quotes and minus signs.
_TYPOGRAPHY = str.maketrans("\u00a0\u202f\u2018\u2019\u201c\u201d\u2212", "  ''\"\"-", "\u200b\ufeff")
# Bools in YAML 1.1, which the Zoo reads, and text in 1.2.
_OLD_BOOLS = {form(word) for word in ("yes", "no", "on", "off") for form in (str, str.title, str.upper)}
Lines = dict[tuple[str, str], int]  # of each key of each entry


class ConfigError(ValueError):
    """A hyperparameter file or value that cannot be used. The message names the key."""

    def __init__(self, message: str) -> None:
        super().__init__(shorten(message, 1000))  # it may quote a value of any length


def shorten(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[: length // 2]} ... {text[-length // 2 :]}"


def read_yaml(path: Path) -> tuple[object, Lines]:
    """The file's data, and where its keys stand."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"Cannot read {path}: {error.strerror}.") from None
    if len(raw) > MAX_BYTES:
        raise ConfigError(f"{path} is past the limit of {MAX_BYTES:,} bytes. Is it a config file?")
    lines = decode(raw).translate(_TYPOGRAPHY).splitlines()
    for number, line in enumerate(lines, 1):
        if re.search("[\0\ufffd]", line.partition("#")[0]):  # in a comment it does no harm
            raise ConfigError(f"{path}, line {number}: not UTF-8 text. Save the file as UTF-8.")
    tabbed = [number for number, line in enumerate(lines, 1) if re.match(r" *\t\s*[^#\s]", line)]
    spaced = [len(found[1]) for line in lines if (found := re.match(r"( +)[^#\s]", line))]
    # Among lines indented with spaces, a tab may stand for one level or for four columns.
    readings, errors = [], []
    for width in dict.fromkeys([4, min(*spaced, 8)] if tabbed and spaced else [4]):
        try:
            readings.append(_parse(path, [line.expandtabs(width) for line in lines]))
        except ConfigError as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    if len(readings) > 1 and repr(readings[0][0]) != repr(readings[1][0]):
        raise ConfigError(f"{path}, line {tabbed[0]}: the depth of this tab is unclear. Indent with spaces.")
    return readings[0]


def _parse(path: Path, lines: list[str]) -> tuple[object, Lines]:
    text, yaml = "\n".join(lines), YAML(typ="safe", pure=True)
    try:
        if (root := yaml.compose(text)) is None:
            return None, {}
        _prepare(root)
        data = yaml.constructor.construct_document(root)
    except ReaderError as error:
        number = text.count("\n", 0, error.position) + 1
        raise ConfigError(f"{path}, line {number}: remove the control character.") from None
    except MarkedYAMLError as error:
        is_repeat = isinstance(error, DuplicateKeyError)
        marks = [mark for mark in (None if is_repeat else error.context_mark, error.problem_mark) if mark]
        places = [f"line {mark.line + 1} ({shorten(lines[mark.line].strip(), 80)!r})" for mark in marks]
        problem = "this key is given twice; keep one" if is_repeat else error.problem
        raise ConfigError(f"{path}, {' to '.join(dict.fromkeys(places))}: {problem}.") from None
    except RecursionError:
        raise ConfigError(f"{path} is nested too deeply.") from None
    except (ValueError, LookupError, AttributeError, OverflowError) as error:  # such as `!!float 0,5`
        raise ConfigError(f"{path}: {error}.") from None
    entries = [(name.value, entry) for name, entry in _pairs(root)]
    return data, {
        (name, key.value): key.start_mark.line + 1 for name, entry in entries for key, _ in _pairs(entry)
    }


def _prepare(root: Node) -> None:
    """Read `yes` and `off` as the Zoo does, and refuse aliases that multiply without end."""
    waiting = [root]
    for _ in range(MAX_VALUES):
        if not waiting:
            return
        node = waiting.pop()
        if not isinstance(node, ScalarNode):
            waiting += [value for _, value in node.value] if isinstance(node, MappingNode) else node.value
        elif node.style is None and node.value in _OLD_BOOLS:
            node.tag = "tag:yaml.org,2002:bool"
    raise ValueError(f"with its aliases written out, the file is past the limit of {MAX_VALUES:,} values")


def _pairs(node: Node) -> list[tuple[Node, Node]]:
    return node.value if isinstance(node, MappingNode) else []
