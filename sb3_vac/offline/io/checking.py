"""Check a source's columns against the spaces and each other, stage by stage, and make a `Log` of them."""

from dataclasses import replace

from sb3_vac.inputs.arrays import RowError
from sb3_vac.offline.data import inference
from sb3_vac.offline.data.fields import Draft, Unchecked
from sb3_vac.offline.data.log import Log
from sb3_vac.offline.data.schema import Schema
from sb3_vac.offline.io import episodes, linking, spurious
from sb3_vac.offline.io.clusters import find_clusters
from sb3_vac.offline.io.parts import read_parts, source_as_given, with_spaces

# Each takes a `Draft` and what the source said, and returns a new one. All that can name a row in an
# error comes before the rows are moved.
_STAGES = (
    episodes.find_order,
    spurious.drop_spurious_rows,
    episodes.settle_flags,
    episodes.mark_ends,
    episodes.move_rows,
    linking.link_rows,
    find_clusters,
    spurious.drop_reset_successors,
    episodes.note_hidden_clock,
    spurious.note_jumps,
    linking.fill_next_states,
)


def check_log(found: Unchecked, model_schema: Schema | None) -> Log:
    """:param model_schema: of the model that the log is read for"""
    _require_parts(found)
    try:
        found = with_spaces(found, model_schema)
        draft = Draft(read_parts(found), notes=(*found.source.notes,))
        found = replace(found, columns={}, source=source_as_given(found))  # frees a large log's copies
        for stage in _STAGES:
            draft = stage(draft, found)
    except RowError as error:
        raise (found.explain(error) if found.explain else ValueError(*error.args)) from None
    if model_schema is None:
        draft = _note_whole_quantities(draft, found)
    source = replace(
        found.source,
        rows=draft.rows["source"],
        next_rows=draft.rows["next_source"],
        notes=[*draft.notes],
        assumptions=[*found.source.assumptions, *draft.assumptions],
    )
    return Log(
        **draft.with_parts(source=None, next_source=None, last=None).rows,
        observation_space=found.observation_space,
        action_space=found.action_space,
        schema=found.schema,
        source=source,
    )


def _require_parts(found: Unchecked) -> None:
    parts = found.columns.keys()
    for part in ("observations", "actions", "rewards"):
        if part not in parts:
            raise ValueError(
                f"The log has no `{part}`. It needs `observations`, `actions`, `rewards` and "
                "`terminations`, and should have `next_observations` and `truncations`."
            )
    if "dones" in parts and not parts & {"terminations", "truncations", "episode_id"} and not found.last_rows:
        raise ValueError(
            f"`{found.source.used['dones'][0]}` alone is ambiguous: it does not tell a terminal state, "
            "which has no future, from an episode that a time limit cut short. Pass `terminations` and "
            "`truncations`, or set `last_rows` to 'terminated' or 'truncated'."
        )
    if not parts & {"terminations", "dones", "episode_id"} and not found.single_steps:
        unused = f" Not used so far: {', '.join(found.source.ignored[:20])}." if found.source.ignored else ""
        raise ValueError(
            "The log has no `terminations` and no `episode_id`, so nothing marks where episodes end. "
            "Set `episode_id` to the column of ids, or to False if each row is a whole episode. Or add "
            f"`terminations`: zeros if the task has no terminal states.{unused}"
        )
    if "next_action_masks" in parts and "action_masks" not in parts:
        raise ValueError("The log has `next_action_masks` but no `action_masks`. Pass both.")


def _note_whole_quantities(draft: Draft, found: Unchecked) -> Draft:
    if not (found.schema and found.schema["fitted_bounds"] and inference.is_whole(draft.rows["actions"])):
        return draft
    return draft.noting(
        f"The actions are more than {inference.MOST_LISTED_ACTIONS} different whole numbers, and were read "
        "as quantities. If they name choices, "
        + ("list them in `categories`." if found.explain else "pass `action_space`.")
    )
