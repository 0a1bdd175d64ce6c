import math

import torch as th
from gymnasium import spaces

from sb3_vac.baselines.losses import largest_entropy, natural_step_loss, smaller_q
from sb3_vac.policies.actions import CategoricalActions

ACTIONS = CategoricalActions(spaces.MultiDiscrete([2, 3]))
MASKS = th.tensor([[1, 1, 1, 1, 1], [1, 0, 0, 1, 1]], dtype=th.bool)
Q, LOGITS = th.randn(2, 2, 5, generator=th.Generator().manual_seed(0))


def test_largest_entropy_counts_the_valid_joint_actions():
    th.testing.assert_close(largest_entropy(ACTIONS, Q, MASKS), th.tensor([math.log(6), math.log(2)]))


def test_critics_that_agree_on_every_joint_action_lose_nothing_to_the_minimum():
    shifted = Q + th.tensor([7.0, 7, -7, -7, -7])
    smaller = smaller_q(ACTIONS, Q, shifted, ACTIONS.log_probs(LOGITS).exp())
    th.testing.assert_close(smaller[:, :2, None] + smaller[:, None, 2:], Q[:, :2, None] + Q[:, None, 2:])


def test_a_full_natural_step_lands_on_the_boltzmann_policy():
    logits, ent_coef = LOGITS.clone().requires_grad_(), 0.5
    natural_step_loss(ACTIONS, logits, Q, ent_coef, MASKS).backward()
    stepped = ACTIONS.log_probs(LOGITS - logits.grad / ent_coef, MASKS).exp()
    th.testing.assert_close(stepped, ACTIONS.boltzmann(Q, ent_coef, MASKS))
    assert not logits.grad[~MASKS].any()
