"""What a policy is worth, judged from a log that it did not learn from."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sb3_vac.inputs.checks import check_flag, check_integer, check_number
from sb3_vac.offline.data.log import Log
from sb3_vac.offline.data.provenance import find_overlap
from sb3_vac.offline.io.reading import read_log
from sb3_vac.offline.models.policies import as_policy, is_model
from sb3_vac.offline.ope.evaluator import WORTHLESS, Evaluator
from sb3_vac.offline.ope.nuisance import WRONG_PROPENSITIES
from sb3_vac.offline.ope.scores import Estimate as Estimate

_DEFAULT_GAMMA = 0.99
_MOST_SEEN = 0.05
_FLATTERS = "If they are, the estimate flatters it."


def estimate_value(
    model: Any,
    log: Any,
    *,
    baseline: Any = None,
    deterministic: bool = True,
    gamma: float | None = None,
    seed: int = 0,
) -> Estimate:
    """Off-policy evaluation: a policy's return, and its gain, each with a 95% interval.

    Unless the log has propensities, the estimate assumes that the observations hold all that the logged
    choices and the outcomes had in common. It warns when the policy leaves the log too often to be judged.

    :param model: any SB3 model, which is left as it is; one action for everyone, by its label or number; or a
        function that gets all the observations as they were given, and returns an action for each
    :param log: whole episodes in any form that `learn_offline` takes. Those that a model learned from would
        flatter it, and are left out.
    :param baseline: a policy, of any of those kinds, to take the gain over; by default the behaviour policy
    :param deterministic: with False a model is judged as it samples, and a function may return a column of
        probabilities for each discrete action. That holds for the baseline too.
    :param gamma: by default the model's, or else the baseline's, or else 0.99
    :param seed: for the folds and the models that it fits
    """
    seed = check_integer("seed", seed, 0)
    check_flag("deterministic", deterministic)
    policies = [model] if baseline is None else [model, baseline]
    for policy in policies:
        as_policy(policy)
    models = {name: each for name, each in (("model", model), ("baseline", baseline)) if is_model(each)}
    gamma = choose_gamma(gamma, models.values())
    log, notes, problem = fresh_episodes(read_log(log, like=next(iter(models.values()), None)), models)
    evaluator = Evaluator(log, gamma, seed)
    own, *other = (evaluator.scores(policy, deterministic) for policy in policies)
    estimate = evaluator.estimate(replace(own, problem=problem or own.problem).widened(0, *notes), *other)
    for note in estimate.notes:
        if note.startswith(WORTHLESS) or note == WRONG_PROPENSITIES or note.endswith(_FLATTERS):
            warnings.warn(note, stacklevel=2)
    return estimate


def choose_gamma(given: float | None, models: Iterable[Any]) -> float:
    if given is None:
        given = next((model.gamma for model in models if hasattr(model, "gamma")), _DEFAULT_GAMMA)
    return check_number("gamma", given, maximum=1)


def fresh_episodes(log: Log, models: Mapping[str, object]) -> tuple[Log, list[str], str]:
    """`log` without what `models` learned from; notes on that; and the problem, if none would be left."""
    notes: list[str] = []
    for name, model in models.items():
        if log.episodes is None or not (record := getattr(model, "episodes_seen", None)):
            continue
        learned, suspected = find_overlap(record, read_log(log, like=model, verbose=False))
        if np.count_nonzero(~learned) < 2:
            problem = (
                f"the {name} learned from these episodes. Use a later log, or hold some out before training."
            )
            return log, notes, problem
        if learned.any():
            log = log.take(~learned[log.episodes])
            notes.append(f"The {name} learned from {learned.sum():,} of these episodes, which are left out.")
        elif suspected > _MOST_SEEN:
            notes.append(
                f"{suspected:.0%} of these episodes equal ones that the {name} learned from, and nothing "
                f"shows whether they are the same cases. They are kept. {_FLATTERS}"
            )
    return log, notes, ""
