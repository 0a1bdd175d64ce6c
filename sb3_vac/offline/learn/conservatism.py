"""How far to trust an action, by the rows that speak for it: a weight for networks, and masks for tables."""

import math
from dataclasses import replace

import numpy as np
import torch as th
from scipy.special import entr

from sb3_vac.common.algorithm import ActorCriticAlgorithm
from sb3_vac.inputs.spaces import Categories
from sb3_vac.offline.data.log import Log
from sb3_vac.offline.models.behavior import BehaviorModel, BoxBehavior, in_each_dimension
from sb3_vac.offline.models.counts import Chain, States, noise_share
from sb3_vac.offline.models.features import action_features
from sb3_vac.policies import TabularPolicy
from sb3_vac.policies.actions import CategoricalActions
from sb3_vac.policies.tabular import LOGIT_GAP

CLONING = 10.0  # the conservatism at which the rewards no longer count
_MOST_FITTED_ROWS = 20_000
# The share of a log that a network is taken to pool for one observation, where observations do not repeat.
_NEIGHBORHOOD = 0.1
# Rows that a table needs of an action, where outcomes are all noise. Where there is none, one will do.
_ENOUGH_ROWS = 15
# Fewer rows will also do if they are this many standard errors ahead. A table makes thousands of such tests.
_CLEAR_LEAD = 4.0


def choose_weight(model: ActorCriticAlgorithm, log: Log, horizon: float) -> float:
    """A network's conservatism: near 0 if every action has many rows everywhere, and more otherwise.

    :param horizon: the number of steps over which the noise of rewards and the critic's errors add up
    """
    actions = model.policy.actions
    if isinstance(actions, CategoricalActions):
        counts = _local_counts(log, actions)
        scarcity = 1 / (1 + counts / (1 + horizon**2 / 10))
        # Over a long horizon the critic's errors outweigh single choices, and a behaviour policy that
        # knows what it wants is the better guide.
        shares = np.nan_to_num(counts) / in_each_dimension(np.add, np.nan_to_num(counts), actions)
        most = np.log(np.add.reduceat(~np.isnan(counts), actions.offsets[:-1], axis=1, dtype=int)).sum()
        decidedness = 1 - entr(shares).sum() / most if most else 0.0
        return max(float(np.nanmean(scarcity)) / 2, CLONING * decidedness * min(horizon / 50, 1) ** 2)
    # As under a Gaussian prior, the pull follows the behaviour policy's precision, less that of uniform
    # actions in [-1, 1].
    sample = _sample(log)
    errors = np.sort(
        (BoxBehavior(sample).means - action_features(sample.actions, log.action_space)) ** 2, axis=0
    )
    # The largest tenth, 38% of a Gaussian's variance, is left out: a controller's jumps are hard to fit.
    variance = float(errors[: math.ceil(0.9 * len(errors))].mean()) / 0.62
    precision = max(1 / max(variance, 1e-9) - 3, 0)
    # The critic's errors outweigh a weak pull, so it has a floor, which falls with the root of the rows.
    floor = 0.022 * math.sqrt(precision * 10_000 / max(len(log), 2500))
    return min(max(0.006 * precision, floor) * min(horizon / 50, 1), CLONING)


def _sample(log: Log) -> Log:
    if len(log) <= _MOST_FITTED_ROWS:
        return log
    return log.take(np.sort(np.random.default_rng(0).choice(len(log), _MOST_FITTED_ROWS, replace=False)))


def _local_counts(log: Log, actions: Categories) -> np.ndarray:
    """For a sample of rows, how many rows like it have each choice. NaN where the choice is masked."""
    sample, states = _sample(log), States.of(log)
    if states.repeat:
        rows = np.linspace(0, len(log) - 1, len(sample), dtype=int)
        counts = _totals(states, actions.columns(log.actions), actions.width, 1.0)[states.now[rows]]
        masks = None if log.action_masks is None else log.action_masks[rows]
    else:
        counts, masks = BehaviorModel(sample).probs * _NEIGHBORHOOD * len(log), sample.action_masks
    return counts if masks is None else np.where(masks, counts, np.nan)


def _totals(states: States, columns: np.ndarray, width: int, weights: np.ndarray | float) -> np.ndarray:
    """(states + 1, width) sums of the rows' `weights`, by state and choice."""
    totals = np.zeros((states.count + 1, width))
    np.add.at(totals, (states.now[:, None], columns), np.reshape(weights, (-1, 1)))
    return totals


def can_restrict(model: ActorCriticAlgorithm) -> bool:
    """Whether `restrict_table` applies. Borrowed states have no counts."""
    return isinstance(model.policy, TabularPolicy) and not model.second_sample.startswith("bff")


def _supported(
    log: Log, states: States, behavior: Chain, actions: Categories, strictness: float
) -> np.ndarray:
    """(states + 1, choices) whether a choice has enough rows, or is clearly better than all that have."""
    columns = actions.columns(log.actions)
    counts, sums, squares = (_totals(states, columns, actions.width, behavior.errors**k) for k in range(3))
    # In a state that has few rows of anything, the commoner actions are the best that there is.
    most = in_each_dimension(np.maximum, counts, actions)
    enough = np.minimum(_ENOUGH_ROWS * noise_share(log, states, behavior), most / 3)
    common = (counts >= np.minimum(strictness * enough, most)) & (counts > 0)

    rows, freedom = np.maximum(counts, 1), np.maximum(counts - 1, 0)
    means, scatter = sums / rows, np.maximum(squares - sums**2 / rows, 0)
    # An action's own variance exposes a lead that rests on one large reward.
    variances = np.maximum(scatter / np.maximum(freedom, 1), scatter.sum() / max(freedom.sum(), 1))
    best = in_each_dimension(np.maximum, np.where(common, means, -np.inf), actions)
    supported = common | ((counts > 1) & (means - _CLEAR_LEAD * np.sqrt(variances / rows) > best))
    supported[states.count] = True
    return supported


def restrict_table(model: ActorCriticAlgorithm, log: Log, strictness: float = 1.0) -> Log:
    """Rule out the actions that a state has too few rows of: in the actor, and in the returned log's masks.

    Rare actions with lucky outcomes would otherwise look best, and so would untried ones under costs.

    :param strictness: multiplies the number of rows that an action needs
    """
    policy, actions, states = model.policy, model.policy.actions, States.of(log)
    assert isinstance(policy, TabularPolicy)
    assert isinstance(actions, CategoricalActions)
    behavior = Chain(log, states, model.gamma)
    supported = _supported(log, states, behavior, actions, strictness)

    def narrow(numbers: np.ndarray, valid: np.ndarray | None) -> np.ndarray:
        if valid is None:
            return supported[numbers]
        both = supported[numbers] & valid
        return np.where(in_each_dimension(np.logical_or, both, actions), both, valid)

    rows = np.empty(states.count, np.int64)
    rows[states.now] = policy.states(log.observations)  # type: ignore[arg-type]
    ruled_out = ~supported[:-1]
    if log.action_masks is not None:  # what the env never allows there needs no ruling out
        offered = np.zeros_like(ruled_out)
        np.logical_or.at(offered, states.now, log.action_masks)
        ruled_out &= offered
    logits, values = (head.table.detach().cpu().numpy().copy() for head in (policy.actor, policy.critic))
    highest = in_each_dimension(np.maximum, np.where(supported[:-1], logits[rows], -np.inf), actions)
    logits[rows] = np.where(ruled_out, np.minimum(logits[rows], highest - LOGIT_GAP), logits[rows])

    # A state that the log never leaves has no values. Unless it has learned some, it takes the behaviour
    # policy's commonest action and, so as not to lure the policy, its lowest value.
    blank = np.asarray(~logits.any(axis=1) & ~values.any(axis=1))
    blank[rows] = False
    totals = np.bincount(actions.columns(log.actions).ravel(), minlength=actions.width)[None] + 1
    logits[blank] = np.log(totals / in_each_dimension(np.maximum, totals, actions))
    next_rows = policy.states(log.next_observations)  # type: ignore[arg-type]
    dead_ends = blank[next_rows] & ~log.terminations
    values[next_rows[dead_ends]] = (behavior.values.min() - policy.value_offset) / len(actions.sizes)
    supported = np.vstack([supported, totals == in_each_dimension(np.maximum, totals, actions)])
    with th.no_grad():
        policy.actor.table.copy_(th.from_numpy(logits))
        policy.critic.table.copy_(th.from_numpy(values))
    return replace(
        log,
        action_masks=narrow(states.now, log.action_masks),
        next_action_masks=narrow(states.following + dead_ends, log.next_action_masks),
    )
