"""The equations, on arrays small enough to work out by hand."""

import math

import pytest
import torch as th
from torch.testing import assert_close

from sb3_vac import objective
from sb3_vac.updates.v_formulation import v_residual


def leaf(values):
    return th.tensor(values, requires_grad=True)


def test_soft_value_is_the_mean_q_plus_the_weighted_entropy():
    q, log_probs = th.tensor([[1.0, 3.0], [4.0, 0.0]]), th.tensor([[0.5, 0.5], [0.25, 0.75]]).log()
    entropies = th.tensor([math.log(2), 0.25 * math.log(4) + 0.75 * math.log(4 / 3)])
    assert_close(objective.soft_value(q, log_probs, 0.0), th.tensor([2.0, 1.0]))
    assert_close(objective.soft_value(q, log_probs, 2.0), th.tensor([2.0, 1.0]) + 2 * entropies)


def test_the_residual_ignores_a_terminal_next_state_and_carries_no_gradient():
    residuals = objective.bellman_residual(
        leaf([5.0, 5.0]), th.tensor([1.0, 1.0]), th.tensor([0.5, 0.0]), leaf([4.0, 4.0])
    )
    assert residuals.tolist() == [2.0, 4.0]
    assert not residuals.requires_grad


def test_objective():
    assert objective.objective(th.tensor([1.0, 3.0]), th.tensor([2.0, -1.0]), beta=4.0).item() == 3.0


@pytest.mark.parametrize(
    ("mode", "groups", "expected"),
    [
        ("vanilla", None, [3, -1, 1, -2]),
        ("clip", None, [3, 0, 1, 0]),
        ("flip", None, [3, 1, 1, 2]),
        ("vanilla", [0, 0, 2, 2], [3, -1, 1, -2]),
        ("clip", [0, 0, 2, 2], [3, -1, 0, 0]),
        ("flip", [0, 0, 2, 2], [3, -1, -1, 2]),
        ("clip", [0, 1, 1, 0], [3, 0, 0, -2]),  # a mean of exactly 0 is not positive
    ],
)
def test_the_sign_is_that_of_the_states_mean_residual(mode, groups, expected):
    groups = None if groups is None else th.tensor(groups)
    assert objective.shape_residuals(th.tensor([3.0, -1.0, 1.0, -2.0]), groups, mode).tolist() == expected


@pytest.mark.parametrize(("phi", "expected"), [(1.0, [-5.0, 0.0]), (0.5, [-2.5, 0.0]), (0.0, [0.0, 0.0])])
def test_critic_gradient(phi, expected):
    values, second = leaf([7.0, 8.0]), leaf([9.0, 9.0])
    objective.critic_loss(values, second, th.tensor([0.5, 0.0]), th.tensor([2.0, -1.0]), 10.0, phi).backward()
    assert values.grad.tolist() == [9.5, -5.5]
    assert second.grad.tolist() == expected


def test_the_actor_gradient_is_divided_by_the_batch_size_and_not_by_the_rows():
    values = leaf([1.0, 1.0, 1.0])
    objective.actor_loss(
        values, th.tensor([1.0, -2.0, 4.0]), beta=10.0, batch_size=2, natural=False
    ).backward()
    assert values.grad.tolist() == [-5.0, 10.0, -20.0]


@pytest.mark.parametrize("scale", [1.0, 1e-6])
def test_the_natural_step_survives_saturation_and_small_residuals(scale):
    logits, targets = leaf([[0.0, 0.0], [60.0, -60.0]]), leaf([[1.0, 0.0], [0.0, 1.0]])
    natural_loss(logits.log_softmax(1), targets, scale * th.tensor([-1.0, 3.0])).backward()
    assert_close(logits.grad, th.tensor([[0.125, -0.125], [0.75, -0.75]]))
    assert targets.grad is None


def test_the_natural_step_is_zero_when_every_weight_is():
    logits = leaf([[1.0, 2.0]])
    natural_loss(logits.log_softmax(1), th.tensor([[1.0, 0.0]]), th.zeros(1)).backward()
    assert logits.grad.tolist() == [[0.0, 0.0]]


@pytest.mark.parametrize(("baseline", "expected"), [(False, 3 - 2 * 5), (True, 2 * 3 - 2 * 5)])
def test_v_residual(baseline, expected):
    value, ratio, target = th.tensor([[3.0], [2.0], [5.0]])
    residual = v_residual(value, ratio, target, th.tensor([[0.5, 0.5]]).log(), 0.1, baseline)
    assert residual.item() == pytest.approx(expected - 0.1 * math.log(2))


def natural_loss(log_probs, targets, weights):
    return objective.actor_loss(objective.natural_gain(log_probs, targets), weights, 1.0, 1, natural=True)


def test_data_penalty():
    assert objective.data_penalty(th.tensor([-1.0, -3.0])).item() == 2.0
