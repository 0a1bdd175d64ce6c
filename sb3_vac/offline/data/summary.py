"""Say what a log holds and how it was read."""

import sys
import textwrap

import numpy as np
from gymnasium import spaces

from sb3_vac.inputs.spaces.actions import MixedSpace
from sb3_vac.offline.data.fields import NAMES
from sb3_vac.offline.data.schema import choice_names, only_amounts, show_labels, variables_of
from sb3_vac.offline.data.transitions import Transitions

_MOST_NAMES = 12


def summarize(log: Transitions) -> str:
    lines = [f"Read {printable(log.source.name)}"]
    for heading, text in facts(log):
        start = f"  {heading + ':':<19}"
        lines.append(
            textwrap.fill(
                printable(text),
                110,
                initial_indent=start,
                subsequent_indent=" " * len(start),
                break_on_hyphens=False,
            )
        )
    return "\n".join(lines)


def print_summary(log: Transitions) -> None:
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"  # not every console has every label's letters
    print(summarize(log).encode(encoding, "backslashreplace").decode(encoding))


def printable(text: str) -> str:
    """A file's text must not send commands to the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def facts(log: Transitions) -> list[tuple[str, str]]:
    """Headings and texts, for the terminal and for reports."""
    found = [("rows", f"{len(log):,}")]
    if log.episodes is None:
        found.append(("episodes", "unknown, since the rows are shuffled"))
    else:
        returns, ended = log.returns(), np.count_nonzero(log.terminations)
        lengths = np.bincount(log.episodes)
        steps = f"of {' to '.join(f'{n:,}' for n in sorted({lengths.min(), lengths.max()}))} steps"
        ends = f"{steps}; {ended:,} terminated, {len(returns) - ended:,} cut short"
        is_single = ended == len(log)
        found.append(("episodes", "one decision a row" if is_single else f"{len(returns):,} {ends}"))
        found += [] if is_single else [("returns", _spread(returns))]

    for part in filter(log.source.used.__contains__, NAMES):
        columns = log.source.used[part]
        text = _listed(columns)
        if part == "observations":
            variables = variables_of(log.schema, part)
            text = _listed(
                [f"{v.name} ({show_labels(v.labels, 5)})" if v.labels else v.name for v in variables]
                or columns
            )
            text += f"; {_kind(log.observation_space, 'states')}"
        elif part == "actions":
            text += f"; {_kind(log.action_space, 'choices')}"
        elif part == "rewards" and log.terminations.all():
            text += f"; {_spread(log.rewards)}"
        found.append((part, text))
        if part == "actions":
            found += _action_counts(log)
    if log.source.ignored:
        found.append(("ignored", _listed(log.source.ignored)))
    return found + [("note", note) for note in dict.fromkeys(log.source.notes)]


def action_names(log: Transitions) -> list[str]:
    """A name for each dimension of the action."""
    names, count = [v.name for v in variables_of(log.schema, "actions")], log.actions.shape[1]
    return (
        names if len(names) == count else ["action"] if count == 1 else [f"action {i}" for i in range(count)]
    )


def _spread(values: np.ndarray) -> str:
    return f"mean {values.mean(dtype=np.float64):.4g}, from {values.min():.4g} to {values.max():.4g}"


def _listed(names: list[str]) -> str:
    if len(names) > 2 * _MOST_NAMES:
        return f"{', '.join(names[:_MOST_NAMES])}, …, {names[-1]} ({len(names):,} in all)"
    return ", ".join(names)


def _kind(space: spaces.Space | None, choices: str) -> str:
    """A space in words. :param choices: what the values of a discrete one are called"""
    if isinstance(space, spaces.Dict):
        return "; ".join(f"{key}: {_kind(part, 'values')}" for key, part in space.spaces.items())
    if isinstance(space, MixedSpace):
        return f"{_kind(space.choices, choices)} and {_kind(space.continuous, choices)}"
    if isinstance(space, spaces.Discrete):
        return f"{space.n:,} {choices}"
    if isinstance(space, spaces.MultiDiscrete):
        sizes = [f"{size:,}" for size in space.nvec.ravel()]
        return f"{' × '.join(sizes[:_MOST_NAMES])}{' × …' * (len(sizes) > _MOST_NAMES)} {choices}"
    shape = getattr(space, "shape", None) or (1,)
    noun = (
        "flag"
        if isinstance(space, spaces.MultiBinary)
        else "continuous number"
        if choices == "choices"
        else "number"
    )
    return f"{' × '.join(f'{size:,}' for size in shape)} {noun}{'s' * (shape != (1,))}"


def _action_counts(log: Transitions) -> list[tuple[str, str]]:
    space, found = log.action_space, []
    names = action_names(log)[:_MOST_NAMES]
    if only_amounts(space):
        for name, values in zip(names, log.actions.T, strict=False):
            found.append(f"{name}: {_spread(values)}")
        return [("taken", text) for text in found]
    choices = choice_names(variables_of(log.schema, "actions"), space)
    ranks = log.actions - np.ravel(getattr(space, "start", 0))
    for name, labels, values in zip(names, choices, ranks.T, strict=False):
        if not labels:
            found.append(f"{name}: {_spread(values)}")
            continue
        counts = np.bincount(values.astype(np.int64), minlength=len(labels))
        shown = np.sort(np.argsort(-counts, kind="stable")[:30])
        text = ", ".join(f"{labels[i]!r} ×{counts[i]:,}" for i in shown)
        text += f", and {len(labels) - len(shown):,} rarer ones" if len(labels) > len(shown) else ""
        found.append(f"{name}: {text}" if len(names) > 1 else text)
    return [("taken", text) for text in found]
