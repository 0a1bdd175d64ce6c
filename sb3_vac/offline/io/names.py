"""Which of a table's columns holds which part of a log."""

import re
from collections import Counter
from itertools import pairwise
from typing import Any

from sb3_vac.inputs.text import Label, plain
from sb3_vac.offline.data.fields import NAMES, usual_names
from sb3_vac.offline.data.schema import Schema, show_labels, variables_of
from sb3_vac.tables import Table

SEVERAL = ("observations", "next_observations", "actions", "action_masks", "next_action_masks")


def as_list(names: Any) -> list[Any]:
    if names is None or names is False:
        return []
    return [names] if isinstance(names, str | int) else list(names)


def next_names(name: str) -> list[str]:
    return [f"next_{name}", f"{name}_next", f"next{name}"]


def is_id(name: str) -> bool:
    """Whether a column is called as ids are: `id`, `user_id`, `userId`, `customer`, `store_no`."""
    endings, nouns = (
        "id|uuid|key|no|nr|number|code",
        "customer|client|user|patient|account|store|device|machine",
    )
    return bool(
        re.fullmatch(rf"(.*[_.]|{nouns})?id|.*[_.]({endings})|{nouns}", plain(name))
        or name[-2:] in ("Id", "ID")
    )


def id_columns(table: Table, used: dict[str, list[str]]) -> dict[str, object]:
    """What tells the rows apart: the episode's id and the time, or else unused columns such as `user_id`."""
    names = [*used.get("episode_id", []), *used.get("time", [])]
    if not used.get("episode_id"):
        taken = {column for columns in used.values() for column in columns}
        names += [*used.get("cluster", []), *(c for c in table.columns if c not in taken and is_id(c))]
    return {name: table.series(name).array for name in names}


def usual_columns(table: Table, part: str, taken: set[str]) -> list[str]:
    """`obs_0`, `obs_1`, …; else `obs`; else `obs_pulse`, `obs_age`, …"""
    free = [column for column in table.columns if column not in taken]
    for name in usual_names(part):
        pattern = re.compile(rf"{name}[_./\[]?(\d+)\]?")
        numbered = sorted(
            (int(m[1]), c) for c in free if part in SEVERAL and (m := pattern.fullmatch(plain(c)))
        )
        for (number, column), (following, other) in pairwise(numbered):
            if following != number + 1 and not part.endswith("masks"):  # those may go with labels
                raise ValueError(
                    f"In {table.name}, `{column}` is followed by `{other}`, so a column is missing or "
                    f"repeated. Repair the header, or name the {part} yourself."
                )
        if numbered:
            return [column for _, column in numbered]
        if (whole := table.find(name)) in free:
            return [str(whole)]
    if part.endswith("observations") or part.endswith("masks"):
        prefixes = NAMES[part] if part.endswith("observations") else usual_names(part)
        return [c for c in free if re.match(rf"({'|'.join(prefixes)})[_./].", plain(c))]
    return []


def assign_columns(table: Table, chosen: dict[str, Any], schema: Schema | None) -> dict[str, list[str]]:
    remembered = {side: [v.name for v in variables_of(schema, side)] for side in ("observations", "actions")}
    named = {side: names for side, names in remembered.items() if names}
    named |= {
        part: names for part, names in (schema or {}).get("reading", {}).items() if part in NAMES
    } | chosen
    used = {part: [table.require(str(name)) for name in as_list(names)] for part, names in named.items()}
    for part, columns in used.items():
        if len(columns) > 1 and part not in SEVERAL:
            raise ValueError(f"`{part}` takes one column, not {len(columns)}.")
        if len(remembered.get(part) or columns) != len(columns):
            raise ValueError(f"The model has these {part}: {show_labels(remembered[part])}. Name as many.")
    known_before = [*used.get("observations", []), *used.get("actions", []), *used.get("rewards", [])]
    if twice := [column for column, count in Counter(known_before).items() if count > 1]:
        raise ValueError(f"`{twice[0]}` is named twice among the observations, actions and rewards.")

    for part in NAMES:
        taken = {column for columns in used.values() for column in columns}
        if part == "next_observations" and part not in used:
            used[part] = _next_columns(table, used["observations"], taken)
        elif part not in used and (part != "time" or used["episode_id"]):
            used[part] = usual_columns(table, part, taken)
        if part in ("observations", "actions", "rewards") and not used[part]:
            usual = "obs_0, obs_1, …" if part == "observations" else part[:-1]
            raise ValueError(
                f"{table.name} has no `{part}` under a usual name ({usual}). "
                f"Say which columns hold them, by setting `{part}`. {table.describe_columns()}"
            )
    if len(used["next_observations"]) not in (0, len(used["observations"])):
        raise ValueError(
            f"The observations are {show_labels(used['observations'])}, but the next ones "
            f"{show_labels(used['next_observations'])}. Give each column a next one, or none."
        )
    return {part: used[part] for part in NAMES if used.get(part)}


def _next_columns(table: Table, observations: list[str], taken: set[str]) -> list[str]:
    found = [table.find(*next_names(column)) for column in observations]
    if any(column and column not in taken for column in found):
        return [column for column in found if column]
    # `next_obs_0` also goes with `observation_0`, but not with columns of other names.
    is_usual = usual_columns(table, "observations", set(table.columns) - set(observations)) == observations
    return usual_columns(table, "next_observations", taken) if is_usual else []


def masks_by_label(columns: list[str], choices: list[list[Label]]) -> list[str]:
    """Masks go with labels by name: nobody can be expected to know the labels' order."""
    by_ending: dict[str, str] = {}
    for column in sorted(columns, key=len):
        name = plain(column)
        for mark in re.finditer(r"^|[_./]", name):
            by_ending.setdefault(name[mark.end() :], column)
    labels = [label for each in choices for label in each]
    for label in labels:
        if plain(label) not in by_ending:
            raise ValueError(f"The action {label!r} has no mask. Add a column such as `action_mask_{label}`.")
    return [by_ending[plain(label)] for label in labels]
