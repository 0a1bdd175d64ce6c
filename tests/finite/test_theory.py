"""Section 3 of the paper, checked at the fixed points that `solve_vac` finds on random models."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, rel_entr, softmax

from sb3_vac.finite import solve_exact, solve_vac, sufficient_beta
from tests.finite.models import bellman_matrix, mdps, residuals, seeds

MODES = ["vanilla", "clip", "flip"]
modes = st.sampled_from(MODES)
betas = st.sampled_from([1.0, 30.0, 1e3])
ent_coefs = st.sampled_from([0.0, 0.05, 1.0])
SLACK = 1e-6


def fixed_point(*args, **kwargs):
    result = solve_vac(*args, tol=1e-10, **kwargs)
    assert result.converged
    return result


def random_rho(mdp, seed):
    weights = np.random.default_rng(seed).uniform(0.1, 1, mdp.n_states)
    return weights / weights.sum()


def random_start(mdp, seed):
    rng = np.random.default_rng(seed)
    policy = softmax(rng.normal(size=mdp.rewards.shape), axis=1)
    return {"initial_values": rng.normal(size=mdp.n_states), "initial_policy": policy}


def action_gap(mdp, best):
    q = np.sort(mdp.q_values(best.values), axis=1)
    return (q[:, -1] - q[:, -2]).min()


@given(mdps, seeds)
def test_proposition_bounds_on_the_resolvent(mdp, seed):
    inverse = np.linalg.inv(bellman_matrix(mdp, random_start(mdp, seed)["initial_policy"]))
    c = random_rho(mdp, seed)
    assert np.all((inverse @ c > 0) & (inverse @ c <= c.max() / (1 - mdp.gamma) + 1e-12))
    assert np.all((inverse.T @ c > 0) & (inverse.T @ c < c.sum() / (1 - mdp.gamma)))


@given(mdps, seeds, betas, ent_coefs, modes)
def test_lemma_residuals_are_positive(mdp, seed, beta, ent_coef, mode):
    rho = random_rho(mdp, seed)
    result = fixed_point(mdp, beta, ent_coef, mode, rho=rho, **random_start(mdp, seed))
    ell = residuals(mdp, result.values, result.policy, ent_coef)
    assert ell.min() > 0
    occupancy = np.linalg.solve(bellman_matrix(mdp, result.policy).T, rho)
    np.testing.assert_allclose(ell, occupancy / (beta * rho), rtol=1e-4)


@given(mdps, betas, ent_coefs, modes)
def test_one_modes_fixed_point_is_fixed_for_all(mdp, beta, ent_coef, mode):
    found = fixed_point(mdp, beta, ent_coef, mode)
    start = {"initial_values": found.values, "initial_policy": found.policy}
    for other in MODES:
        result = fixed_point(mdp, beta, ent_coef, other, **start)
        np.testing.assert_allclose(result.values, found.values, rtol=SLACK, atol=SLACK)
        np.testing.assert_allclose(result.policy, found.policy, atol=SLACK)


@given(mdps, seeds, betas, modes)
def test_lemma_the_policy_is_deterministic_and_greedy(mdp, seed, beta, mode):
    result = fixed_point(mdp, beta, 0.0, mode, **random_start(mdp, seed))
    greedy = np.eye(mdp.n_actions)[mdp.q_values(result.values).argmax(axis=1)]
    np.testing.assert_allclose(result.policy, greedy, atol=SLACK)


@given(mdps, seeds)
def test_lemma_values_within_a_third_of_the_gap_have_the_optimal_policy(mdp, seed):
    best = solve_exact(mdp)
    np.testing.assert_allclose(residuals(mdp, best.values, best.policy, 0), 0, atol=1e-10)
    noise = np.random.default_rng(seed).choice([-0.333, 0.333], mdp.n_states) * action_gap(mdp, best)
    np.testing.assert_array_equal(
        mdp.q_values(best.values + noise).argmax(axis=1), best.policy.argmax(axis=1)
    )


@given(mdps, seeds, betas, ent_coefs, modes)
def test_value_bound(mdp, seed, beta, ent_coef, mode):
    rho = random_rho(mdp, seed)
    excess = fixed_point(mdp, beta, ent_coef, mode, rho=rho).values - solve_exact(mdp, ent_coef).values
    assert excess.min() > 0
    assert excess.max() < 1 / (rho.min() * beta * (1 - mdp.gamma) ** 2)


@given(mdps, seeds)
def test_first_theorem_all_modes_reach_the_optimal_policy_above_beta_0(mdp, seed):
    best, rho = solve_exact(mdp), random_rho(mdp, seed)
    beta, start = 1.01 * sufficient_beta(mdp, rho=rho), random_start(mdp, seed)
    results = [fixed_point(mdp, beta, 0.0, mode, rho=rho, **start) for mode in MODES]
    for result in results:
        np.testing.assert_allclose(result.policy, best.policy, atol=SLACK)
        np.testing.assert_allclose(result.values, results[0].values, atol=SLACK)
        assert abs(result.values - best.values).max() <= action_gap(mdp, best) / 3


@given(seeds)
def test_lemma_divergence_between_softmaxes(seed):
    theta, omega = np.random.default_rng(seed).normal(scale=3, size=(2, 5))
    assert rel_entr(softmax(theta), softmax(omega)).sum() <= 2 * abs(theta - omega).max()


@given(mdps, seeds, betas, st.sampled_from([0.05, 1.0]))
def test_lemma_stationary_values_of_any_policy(mdp, seed, beta, ent_coef):
    policy, best = random_start(mdp, seed)["initial_policy"], solve_exact(mdp, ent_coef)
    matrix = bellman_matrix(mdp, policy)
    values = mdp.evaluate(policy, ent_coef) + np.linalg.solve(matrix.T @ matrix, np.ones(mdp.n_states)) / beta
    assert np.all(values - best.values < mdp.n_states / (beta * (1 - mdp.gamma) ** 2))
    bound = ((policy - best.policy) * (mdp.q_values(values) - ent_coef * np.log(policy))).sum(axis=1)
    assert np.all(bellman_matrix(mdp, best.policy) @ (values - best.values) >= bound)


@given(mdps, st.sampled_from([0.01, 1.0]), st.sampled_from([0.5, 2.0]), modes)
def test_second_theorem_divergence_from_the_regularised_optimum(mdp, epsilon, ent_coef, mode):
    beta = 1.01 * sufficient_beta(mdp, value_error=epsilon / 2)
    assert beta == pytest.approx(1.01 * 2 * mdp.n_states / (epsilon * (1 - mdp.gamma) ** 2))
    result, best = fixed_point(mdp, beta, ent_coef, mode), solve_exact(mdp, ent_coef)
    assert abs(result.values - best.values).max() < epsilon / 2
    assert rel_entr(best.policy, result.policy).sum(axis=1).max() <= epsilon * mdp.gamma / ent_coef


@given(mdps, modes)
def test_second_theorem_a_small_lambda_keeps_the_optimal_actions(mdp, mode):
    best = solve_exact(mdp)
    epsilon = 0.99 * action_gap(mdp, best) / 3
    ent_coef = 0.99 * epsilon * (1 - mdp.gamma) / (2 * np.log(mdp.n_actions))
    result = fixed_point(mdp, 1.01 * sufficient_beta(mdp, value_error=epsilon / 2), ent_coef, mode)
    np.testing.assert_array_equal(result.policy.argmax(axis=1), best.policy.argmax(axis=1))
    q = mdp.q_values(result.values)
    divergence = logsumexp((q - q.max(axis=1, keepdims=True)) / ent_coef, axis=1)
    np.testing.assert_allclose(rel_entr(best.policy, result.policy).sum(axis=1), divergence, atol=SLACK)


@given(mdps, betas, modes)
def test_the_regularised_policy_has_no_gamma_in_its_exponent(mdp, beta, mode):
    """The paper prints exp(-γg/λ)."""
    result = fixed_point(mdp, beta, 1.0, mode)
    q = mdp.q_values(result.values)
    np.testing.assert_allclose(result.policy, softmax(q, axis=1), atol=SLACK)
    assert abs(result.policy - softmax(mdp.gamma * q, axis=1)).max() > SLACK
