"""Actions that some states lack: a reward of -inf, a mask, or a huge penalty."""

import warnings

import numpy as np
import pytest
from scipy import sparse
from scipy.special import logsumexp, softmax

from sb3_vac.finite import FiniteMDP, solve_exact, solve_vac
from tests.finite.models import cube, random_mdp


def parts(n_states=8, scale=1.0, ending=0.0):
    mdp = random_mdp(3, n_states, 4, ending=ending)
    masks = np.random.default_rng(0).random((n_states, 4)) < 0.5
    masks[np.arange(n_states), np.arange(n_states) % 4] = True
    return cube(mdp), scale * (mdp.rewards - 1), mdp.termination, masks


def value_iteration(transitions, rewards, masks, ent_coef=0.0):
    values = np.zeros(len(rewards))
    for _ in range(300):
        q = np.where(masks, rewards + 0.9 * transitions @ values, -np.inf)
        values = ent_coef * logsumexp(q / ent_coef, axis=1) if ent_coef else q.max(axis=1)
    return values, softmax(q / ent_coef, axis=1) if ent_coef else np.eye(4)[q.argmax(axis=1)]


@pytest.mark.parametrize("solve", [solve_exact, solve_vac])
@pytest.mark.parametrize("ent_coef", [0.0, 0.3])
@pytest.mark.parametrize("ending", [0.0, 0.3])
@pytest.mark.parametrize("marker", ["mask", -np.inf, np.finfo(float).min, -1e200, -1e9, -1e4, -300])
def test_every_marker_gives_the_optimum_among_the_available_actions(marker, ending, ent_coef, solve):
    transitions, rewards, termination, masks = parts(ending=ending)
    values, policy = value_iteration(transitions, rewards, masks, ent_coef)
    if marker == "mask":  # and what it hides is never read
        rewards[~masks] = transitions[~masks] = np.nan
        transitions = sparse.csr_array(transitions.reshape(-1, 8))
        mdp = FiniteMDP(transitions, rewards, 0.9, termination=termination, action_masks=masks)
    else:
        mdp = FiniteMDP(transitions, np.where(masks, rewards, marker), 0.9, termination=termination)
    result = solve(mdp, ent_coef=ent_coef)
    assert result.converged
    np.testing.assert_allclose(result.policy, policy, atol=1e-9 if solve is solve_exact else 1e-2)
    np.testing.assert_allclose(mdp.evaluate(result.policy, ent_coef), values, atol=1e-4 if ent_coef else 1e-8)


@pytest.mark.parametrize("marker", [-np.inf, -1e9])
def test_tiny_rewards_keep_their_digits_beside_a_penalty(marker):
    transitions, rewards, _, masks = parts(250, scale=1e-9)
    mdp = FiniteMDP(sparse.csr_array(transitions.reshape(-1, 250)), np.where(masks, rewards, marker), 0.9)
    wanted = value_iteration(transitions, rewards, masks)[0]
    np.testing.assert_allclose(solve_exact(mdp).values, wanted, rtol=1e-8)
    np.testing.assert_allclose(mdp.evaluate(solve_vac(mdp).policy), wanted, rtol=1e-8)


@pytest.mark.filterwarnings("ignore:solve_vac did not converge")
def test_the_papers_steps_run_as_if_the_action_were_not_there():
    small = random_mdp(0, n_actions=2)
    rewards = np.column_stack([np.full(6, -np.inf), small.rewards])
    padded = FiniteMDP(np.concatenate([np.zeros((6, 1, 6)), cube(small)], axis=1), rewards, 0.9)
    steps = {
        "learning_rate": 0.01,
        "actor_learning_rate": 0.02,
        "initial_values": np.arange(6),
        "max_iter": 50,
    }
    ours, wanted = (solve_vac(mdp, 5, 0.2, **steps) for mdp in (padded, small))
    np.testing.assert_allclose(ours.values, wanted.values)
    np.testing.assert_allclose(ours.policy, np.column_stack([np.zeros(6), wanted.policy]))


def test_a_model_without_any_choice():
    for marker in (-np.inf, -1e9):
        result = solve_vac(FiniteMDP(np.ones((1, 2, 1)), [[1, marker]], 0.5))
        assert (result.converged, result.beta, result.policy.tolist()) == (True, 1, [[1, 0]])


def test_mistakes_name_their_state():
    transitions, rewards = np.full((2, 2, 2), 0.5), [[0, 0], [0, -np.inf]]
    with pytest.raises(ValueError, match="no available action in state 1"):
        FiniteMDP(transitions, rewards, 0.9, action_masks=[[1, 1], [0, 1]])
    with pytest.raises(ValueError, match=r"action_masks .* 2 at state 0, action 1"):
        FiniteMDP(transitions, rewards, 0.9, action_masks=[[1, 2], [1, 1]])
    mdp = FiniteMDP(transitions, rewards, 0.9)
    for policy in ([0, 1], np.full((2, 2), 0.5)):
        with pytest.raises(ValueError, match="takes action 1 at state 1, where it is unavailable"):
            mdp.evaluate(policy)
    with pytest.raises(ValueError, match="initial_policy takes action 1 at state 1"):
        solve_vac(mdp, initial_policy=np.full((2, 2), 0.5))
    assert solve_vac(mdp, initial_policy=[[0.3, 0.7], [1, 0]]).converged


def test_files_keep_masks(tmp_path):
    transitions, rewards, _, masks = parts()
    np.savez(tmp_path / "mine.npz", transitions=transitions, rewards=rewards, gamma=0.9, action_masks=masks)
    FiniteMDP.load(tmp_path / "mine.npz").save(tmp_path / "saved.csv")
    mdp = FiniteMDP.load(tmp_path / "saved.csv")
    np.testing.assert_array_equal(mdp.action_masks, masks)
    np.testing.assert_array_equal(mdp.rewards, np.where(masks, rewards, -np.inf))


@pytest.mark.parametrize("n_states", [20, 250])
@pytest.mark.parametrize("penalty", [-1e9, -1e20])
def test_a_state_that_cannot_avoid_the_penalty_leaves_the_others_exact(n_states, penalty):
    transitions, rewards, _, _ = parts(n_states)
    transitions[:, :, 1] += transitions[:, :, 0]
    transitions[:, :, 0] = 0
    transitions[:, 3] = transitions[0] = np.eye(n_states)[0]  # state 0 is a pit, and action 3 leads in
    rewards[0] = penalty
    mdp = FiniteMDP(transitions, rewards, 0.9)
    values, policy = value_iteration(transitions, rewards, True)
    best = solve_exact(mdp)
    assert best.converged
    np.testing.assert_array_equal(best.policy[1:], policy[1:])
    np.testing.assert_allclose([best.values, mdp.evaluate(policy)], [values, values], rtol=1e-9, atol=1e-9)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = solve_vac(mdp, max_iter=3000)
    # It may give up here, but must not pass off a wrong policy.
    assert not result.converged or (result.policy[1:].argmax(axis=1) == policy[1:].argmax(axis=1)).all()
