"""A solver's result beside the exact optimum, and the files that hold it."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sb3_vac.finite.exact import Solution, action_gaps, solve_exact
from sb3_vac.finite.files import write_npz
from sb3_vac.finite.mdp import FiniteMDP, LabelledMDP
from sb3_vac.finite.variational import solve_vac
from sb3_vac.inputs.text import Label
from sb3_vac.tables import is_table_file, write_csv

COLUMNS = ("state", "action", "probability", "value", "optimal_value")


@dataclass(frozen=True)
class Answer:
    model: LabelledMDP
    result: Solution
    best: Solution
    values: np.ndarray  # of the result's policy, exactly

    def rows(self) -> Iterator[tuple[Label, Label, float, float, float]]:
        """`COLUMNS` for each state, with its likeliest action."""
        policy = self.result.policy
        actions = (self.model.actions[action] for action in policy.argmax(axis=1))
        numbers = (array.tolist() for array in (policy.max(axis=1), self.values, self.best.values))
        return zip(self.model.states, actions, *numbers, strict=True)  # type: ignore[return-value]

    def count_suboptimal(self) -> int:
        gaps = action_gaps(self.model.mdp, self.best.values)
        return int(np.count_nonzero(gaps[np.arange(len(gaps)), self.result.policy.argmax(axis=1)]))

    def write(self, path: Path) -> None:
        if path.suffix.lower() == ".csv":
            write_csv(path, COLUMNS, self.rows())
            return
        arrays = {"values": self.values, "optimal_values": self.best.values, "policy": self.result.policy}
        if not isinstance(self.model.states, range):
            arrays |= {"states": np.array(self.model.states), "actions": np.array(self.model.actions)}
        write_npz(path, **arrays)


def numbered(mdp: FiniteMDP) -> LabelledMDP:
    return LabelledMDP(mdp, range(mdp.n_states), range(mdp.n_actions), [])


def check_output(path: Path) -> None:
    """Refuse before the work what `Answer.write` could not or should not do."""
    if path.exists():
        raise ValueError(f"{path} exists already; choose another --output")
    if not path.parent.is_dir():
        raise ValueError(f"the folder {path.parent} for --output does not exist")
    if is_table_file(path) and path.suffix.lower() != ".csv":
        raise ValueError(f"--output writes .csv or .npz, not {path.suffix}")


def answer(model: LabelledMDP, exact: bool, ent_coef: float, **options: Any) -> Answer:
    """Run `solve_vac` with the options, or `solve_exact` alone."""
    if exact:
        result = best = solve_exact(model.mdp, ent_coef, **options)
    else:
        result, best = solve_vac(model.mdp, ent_coef=ent_coef, **options), solve_exact(model.mdp, ent_coef)
    if not (np.isfinite(result.values).all() and np.isfinite(result.policy).all()):
        raise RuntimeError(result.message)
    return Answer(model, result, best, best.values if exact else model.mdp.evaluate(result.policy, ent_coef))
