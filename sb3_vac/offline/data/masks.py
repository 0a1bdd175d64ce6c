"""Check a log's action masks."""

import numpy as np
from gymnasium import spaces

from sb3_vac.inputs.arrays import RowError, refuse_rows
from sb3_vac.inputs.spaces import CATEGORICAL, Categories
from sb3_vac.offline.data.fields import Columns


def action_sizes(space: spaces.Space) -> np.ndarray:
    space = getattr(space, "choices", space)
    if not isinstance(space, CATEGORICAL):
        raise ValueError(
            f"The log has `action_masks`, which need discrete actions, not {space}. Remove them."
        )
    return Categories(space).sizes


def check_masks(rows: Columns, space: spaces.Space) -> None:
    choices = Categories(getattr(space, "choices", space))
    chosen = rows["actions"][:, getattr(space, "is_choice", slice(None))]
    allowed = np.take_along_axis(rows["action_masks"], choices.columns(chosen), axis=1)
    refuse_rows("actions", ~allowed, chosen, "is forbidden by `action_masks`, where true means valid")
    if "next_action_masks" in rows:
        can_act = np.logical_or.reduceat(rows["next_action_masks"], choices.offsets[:-1], axis=1).all(axis=1)
        stuck = ~can_act & ~rows["terminations"]
        if stuck.any():
            problem = "no action is valid, but the episode has not terminated. Allow one, or mark the end"
            message = f"`next_action_masks`, row {stuck.argmax()}: {problem}."
            raise RowError(message, "next_action_masks", stuck, 0, f"is in a mask by which {problem}")
