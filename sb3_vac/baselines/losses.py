"""The baselines' equations, and their steps on tables. Rows are states, and columns are actions."""

import numpy as np
import torch as th

from sb3_vac.policies import TabularPolicy
from sb3_vac.policies.actions import CategoricalActions


def _dimensions(actions: CategoricalActions, like: th.Tensor) -> th.Tensor:
    """(columns, dimensions): 1 where a column belongs to a dimension of the action."""
    return th.eye(len(actions.sizes)).repeat_interleave(th.as_tensor(actions.sizes), dim=0).to(like)


def largest_entropy(actions: CategoricalActions, like: th.Tensor, masks: th.Tensor | None) -> th.Tensor:
    """For each row of `like`, the entropy of the uniform policy over the valid actions."""
    valid = th.ones_like(like) if masks is None else masks.to(like)
    return (valid @ _dimensions(actions, like)).log().sum(dim=1)


def smaller_q(
    actions: CategoricalActions, first: th.Tensor, second: th.Tensor, probs: th.Tensor
) -> th.Tensor:
    """The smaller of two critics, column by column.

    A critic can move a constant from one dimension's columns to another's without changing any Q(s, a).
    The minimum would count that as disagreement, so each dimension first gets an equal share of the value.
    """
    both = th.stack([first, second])
    if len(actions.sizes) > 1:
        dimensions = _dimensions(actions, first)
        shares = (probs * both) @ dimensions
        both = both + (shares.mean(dim=2, keepdim=True) - shares) @ dimensions.T
    return both.amin(dim=0)


def natural_step_loss(
    actions: CategoricalActions,
    logits: th.Tensor,
    q_values: th.Tensor,
    ent_coef: float,
    masks: th.Tensor | None,
) -> th.Tensor:
    """A sum over rows, on which a step of size η moves each row to π^(1 − ηλ) · exp(η Q), normalised.

    That is the natural gradient of the soft value in the logits. Each dimension's step has zero mean,
    which changes no probability and keeps the logits from drifting.
    """
    with th.no_grad():
        valid = th.ones_like(logits) if masks is None else masks.to(logits)
        gains = th.where(valid > 0, q_values - ent_coef * actions.log_probs(logits, masks), 0.0)
        dimensions = _dimensions(actions, logits)
        means = (gains @ dimensions) / (valid @ dimensions)
        gains = valid * (gains - means @ dimensions.T)
    return -(gains * logits).sum()


def visit_factors(
    table: th.Tensor,
    states: th.Tensor,
    columns: th.Tensor,
    bootstrap: tuple[th.Tensor, th.Tensor] | None = None,
) -> th.Tensor:
    """What turns the gradient of a batch mean into each entry's mean over its own visits.

    :param bootstrap: next states, and the weights with which the gradient reaches their columns
    """
    visits = th.zeros_like(table).index_put_((states[:, None], columns), table.new_ones(()), accumulate=True)
    if bootstrap is not None:
        visits.index_add_(0, *bootstrap)
    # Each dimension's entry moves the same sum Q(s, a), so they share the step.
    return len(states) / (columns.shape[1] * visits).clamp_min(1)


def first_visits(states: th.Tensor) -> th.Tensor:
    """One row of the batch for each state in it."""
    return th.as_tensor(np.unique(states.cpu().numpy(), return_index=True)[1], device=states.device)


def table_actor_loss(
    policy: TabularPolicy,
    states: th.Tensor,
    q_values: th.Tensor,
    masks: th.Tensor | None,
    ent_coef: float,
    unit: float,
) -> th.Tensor:
    """The natural step at distinct `states`, of size η = the actor's learning rate / `unit`.

    η stops at 1/λ, which lands on softmax(Q/λ): more would overshoot, and past 2/λ diverge.
    """
    assert isinstance(policy.actions, CategoricalActions)
    unit = max(unit, float(policy.actor.optimizer.param_groups[0]["lr"]) * ent_coef)
    return natural_step_loss(policy.actions, policy.actor(states), q_values, ent_coef, masks) / unit
