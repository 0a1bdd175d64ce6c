import numpy as np
import pytest
from scipy import sparse
from scipy.special import softmax

from sb3_vac.finite import ConvergenceWarning, FiniteMDP, solve_exact, solve_vac, sufficient_beta
from tests.finite.models import bellman_matrix, cube, random_mdp, residuals

H = {"vanilla": lambda x: x, "clip": lambda x: np.maximum(x, 0), "flip": abs}


@pytest.mark.parametrize("mode", H)
@pytest.mark.parametrize("ent_coef", [0.0, 0.2])
@pytest.mark.parametrize(("n_states", "dense"), [(6, False), (150, True)])
def test_given_rates_run_the_printed_algorithm(mode, ent_coef, n_states, dense):
    mdp, rng = random_mdp(0, n_states, dense=dense, ending=0.2), np.random.default_rng(0)
    rho, values = rng.uniform(0.2, 1, n_states), rng.normal(size=n_states)
    policy, beta = rng.dirichlet(np.ones(3), n_states), 5.0
    with pytest.warns(ConvergenceWarning):
        result = solve_vac(
            mdp,
            beta,
            ent_coef,
            mode,
            rho=rho,
            learning_rate=0.01,
            actor_learning_rate=0.02,
            initial_values=values,
            initial_policy=policy,
            max_iter=120,
        )
    history, optimal, transitions = [], solve_exact(mdp).policy, cube(mdp)
    for _ in range(120):
        ell = residuals(mdp, values, policy, ent_coef)
        error = abs(policy - optimal).sum() / (2 * n_states)
        history.append((-rho @ values + beta / 2 * rho @ ell**2, np.mean(ell < 0), error))
        bracket = -mdp.gamma * transitions @ values - mdp.rewards + ent_coef * np.log(policy)
        values = values - 0.01 * (-rho + beta * bellman_matrix(mdp, policy).T @ (ell * rho))
        policy = softmax(np.log(policy) - 0.02 * (beta * rho * H[mode](ell))[:, None] * bracket, axis=1)
    np.testing.assert_allclose(result.values, values, atol=1e-10)
    np.testing.assert_allclose(result.policy, policy, atol=1e-10)
    np.testing.assert_allclose(result.residuals, residuals(mdp, values, policy, ent_coef), atol=1e-10)
    assert list(result.history) == ["objective", "negative_residuals", "policy_error"]
    np.testing.assert_allclose(np.column_stack(list(result.history.values())), history, atol=1e-9)
    assert result.history["negative_residuals"][0] > 0


@pytest.mark.parametrize("mode", H)
@pytest.mark.parametrize(
    "env_id", ["vac/Circle-v0", "vac/Grid-v0", "FrozenLake-v1", "CliffWalking-v1", "Taxi-v4"]
)
def test_defaults_reach_the_optimum(env_id, mode):
    mdp = FiniteMDP.from_env(env_id, 0.9)
    result = solve_vac(mdp, residual_mode=mode)
    assert result.converged
    assert result.beta == sufficient_beta(mdp)
    assert result.history["policy_error"][-1] < 1e-8
    np.testing.assert_allclose(mdp.evaluate(result.policy), solve_exact(mdp).values, atol=1e-7)


@pytest.mark.parametrize(
    "mdp",
    [
        random_mdp(0, n_states=1100, gamma=0.7),  # more than one block of the kernel
        random_mdp(0, n_states=1),
        random_mdp(0, n_actions=1),
        random_mdp(0, n_actions=200),
        random_mdp(0, gamma=0.0),
        FiniteMDP(np.ones((1, 2, 1)), np.zeros((1, 2)), 0.9),
        # Every state leads to one hub, which makes the objective steep.
        FiniteMDP(sparse.csr_array(np.eye(300)[[0] * 600]), np.arange(600).reshape(300, 2), 0.9),
        *[FiniteMDP(random_mdp(0).transitions, random_mdp(0).rewards * k, 0.9) for k in (1e-8, 1e8)],
    ],
)
def test_default_steps_are_stable(mdp):
    result, best = solve_vac(mdp), solve_exact(mdp)
    assert result.converged
    np.testing.assert_allclose(mdp.evaluate(result.policy), best.values, atol=1e-7 * abs(best.values).max())


def test_rho_may_be_skewed_and_need_not_sum_to_one():
    mdp, rho = random_mdp(0), np.geomspace(1e-4, 1, 6)
    small, large = (solve_vac(mdp, 1e3, rho=k * rho) for k in (1, 1e6))
    assert small.converged
    np.testing.assert_allclose(small.values, large.values, rtol=1e-7)
    np.testing.assert_allclose(solve_vac(mdp, 1e3, rho=1).values, solve_vac(mdp, 1e3).values, rtol=1e-7)


def test_sufficient_beta_by_hand():
    mdp = FiniteMDP(np.full((2, 3, 2), 0.5), [[1, 1, 0.7], [0, 2, 1]], 0.5)  # a tie, and a gap of 0.3
    assert sufficient_beta(mdp) == pytest.approx(2 / (0.1 * 0.25))
    assert sufficient_beta(mdp, rho=[1, 4], value_error=0.01) == pytest.approx(5 / (0.01 * 0.25))


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"learning_rate": 10}, "diverged.*Lower learning_rate"),
        ({"max_iter": 3, "initial_values": np.full(6, -100)}, "residuals are still negative"),
        ({"max_iter": 3, "initial_values": np.full(6, 1e4)}, "far from stationary"),
        ({"max_iter": 200, "tol": 1e-14}, "from their fixed point"),
        ({"max_iter": 3000, "actor_learning_rate": 1e-14}, "policy can still gain.*actor_learning_rate"),
    ],
)
def test_says_why_it_did_not_converge(options, reason):
    with pytest.warns(ConvergenceWarning, match=reason) as caught:
        result = solve_vac(random_mdp(0), 100, **options)
    assert not result.converged
    assert [str(warning.message) for warning in caught] == [f"solve_vac {result.message}"]
    assert len(result.history["objective"]) == result.iterations


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("beta", [0, -1, np.nan, np.inf, "large", None]),
        ("ent_coef", [-1, "auto"]),
        ("residual_mode", ["abs", []]),
        ("rho", [0, [1, 1], [1, 1, 1, 1, 1, 0]]),
        ("learning_rate", [0]),
        ("max_iter", [0, 1.5]),
        ("initial_values", [np.full(6, np.nan)]),
        ("initial_policy", [np.eye(3)[[0] * 6]]),
    ],
)
def test_bad_arguments_are_named(name, values):
    for value in values:
        with pytest.raises(ValueError, match=f"^{name} "):
            solve_vac(random_mdp(0), **{name: value})
