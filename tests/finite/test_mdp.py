import subprocess
import sys
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from scipy import sparse
from stable_baselines3.common.env_util import make_vec_env

from sb3_vac.finite import FiniteMDP, solve_exact
from tests.finite.models import cube, random_mdp, residuals

LAYOUTS = {
    "cube": lambda p: p,
    "lists": lambda p: p.tolist(),
    "rows": lambda p: p.reshape(-1, p.shape[-1]),
    "float32": lambda p: np.asfortranarray(p, dtype=np.float32),
    "csr_matrix": lambda p: sparse.csr_matrix(p.reshape(-1, p.shape[-1])),
    "csc": lambda p: sparse.csc_array(p.reshape(-1, p.shape[-1]).astype(np.float32)),
    "coo": lambda p: sparse.coo_array(p.reshape(-1, p.shape[-1])),
    "lil": lambda p: sparse.lil_array(p.reshape(-1, p.shape[-1])),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_model(layout):
    mdp = random_mdp(0)
    given = LAYOUTS[layout](cube(mdp))
    other = FiniteMDP(given, mdp.rewards, 0.9)
    assert sparse.issparse(other.transitions) == sparse.issparse(given)
    np.testing.assert_allclose(cube(other), cube(mdp), atol=1e-7)
    np.testing.assert_allclose(cube(other).sum(axis=2), 1, rtol=1e-14)


def test_the_callers_arrays_are_left_alone():
    transitions, rewards = np.full((2, 1, 2), 0.5 + 1e-8), np.ones((2, 1))
    mdp = FiniteMDP(transitions, rewards, 0.5)
    rewards[:] = 7
    assert np.all(transitions == 0.5 + 1e-8)
    np.testing.assert_allclose(mdp.evaluate([0, 0]), 2)


@pytest.mark.parametrize("layout", ["cube", "csr_matrix", "coo"])
@pytest.mark.parametrize(
    ("row", "cause"),
    [([0.5, 0.4], "sum to 0.9"), ([0, 0], "sum to 0"), ([1.5, -0.5], "-0.5"), ([np.nan, 1], "nan")],
)
def test_bad_rows_are_named(layout, row, cause):
    transitions = np.full((2, 3, 2), 0.5)
    transitions[1, 2] = row
    with pytest.raises(ValueError, match=f"state 1, action 2.*{cause}"):
        FiniteMDP(LAYOUTS[layout](transitions), np.zeros((2, 3)), 0.9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        *[({"gamma": gamma}, r"gamma must be a number in \[0, 1\)") for gamma in (1, -0.1, np.nan, "0.9")],
        ({"rewards": [[0, 0, 0], [0, np.inf, 0]]}, "inf at state 1, action 1"),
        ({"rewards": [0, 0]}, "rewards must have shape"),
        ({"rewards": [[0], [0, 0]]}, "rows differ"),
        ({"rewards": np.ones((2, 3), complex)}, "real numbers"),
        ({"rewards": np.full((2, 3), 1e308)}, "overflow"),
        ({"transitions": np.full((3, 2, 2), 0.5)}, r"shape \(3, 2, 2\).*expected"),
        ({"transitions": sparse.csr_array((np.ones(6), [2] * 6, range(7)), shape=(6, 2))}, "not a valid"),
        ({"termination": np.full((2, 3), 0.1)}, "sum to 1.1"),
        ({"initial_distribution": [1, 1]}, "initial_distribution sums to 2"),
    ],
)
def test_bad_models_are_refused(change, message):
    good = {"transitions": np.full((2, 3, 2), 0.5), "rewards": np.zeros((2, 3)), "gamma": 0.9}
    with pytest.raises(ValueError, match=message):
        FiniteMDP(**{**good, **change})


@pytest.mark.parametrize("ending", [0.0, 0.01])
@pytest.mark.parametrize(
    ("n_states", "successors", "dense"), [(6, 3, False), (300, 3, True), (300, 3, False), (300, 1, False)]
)
def test_evaluate_solves_the_bellman_equation(n_states, successors, dense, ending):
    mdp = random_mdp(0, n_states, gamma=0.9999, successors=successors, dense=dense, ending=ending)
    policy = np.random.default_rng(0).dirichlet(np.ones(3), n_states)
    assert abs(residuals(mdp, mdp.evaluate(policy, 0.3), policy, 0.3)).max() < 1e-10
    actions = policy.argmax(axis=1)
    assert abs(residuals(mdp, mdp.evaluate(actions), np.eye(3)[actions], 0)).max() < 1e-10


def test_evaluate_on_a_long_cycle_with_a_long_horizon():
    n, gamma = 3000, 0.999999
    rewards = np.eye(n, 1)
    mdp = FiniteMDP(sparse.eye_array(n, format="csr")[np.arange(n) - 1], rewards, gamma)
    np.testing.assert_allclose(mdp.evaluate(np.zeros(n)), gamma ** np.arange(n) / (1 - gamma**n), rtol=1e-8)


@pytest.mark.parametrize(
    ("policy", "message"),
    [([0, -1], "action -1 at state 1"), ([[1, 0, 0], [1, 1, 0]], "sums to 2 at state 1"), ([0], "shape")],
)
def test_bad_policies_are_named(policy, message):
    with pytest.raises(ValueError, match=message):
        random_mdp(0, n_states=2).evaluate(policy)


def test_sparse_stays_sparse():
    tracemalloc.start()
    try:
        mdp = random_mdp(0, n_states=20_000)
        mdp.evaluate(solve_exact(mdp, 0.1).policy)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1000 * mdp.n_states


def test_termination_ends_the_return():
    mdp = FiniteMDP.from_env("CliffWalking-v1", 0.9)
    assert mdp.initial_distribution @ solve_exact(mdp).values == pytest.approx(-(1 - 0.9**13) / 0.1)
    assert solve_exact(FiniteMDP.from_env("Taxi-v4", 0.9)).values.max() == 20


def test_frozen_lake_values_match_rollouts():
    env = gym.make("FrozenLake-v1").unwrapped
    best = solve_exact(FiniteMDP.from_env(env, 0.99))
    returns = []
    for seed in range(300):
        (state, _), steps, done = env.reset(seed=seed), 0, False
        while not done:
            state, reward, done, _, _ = env.step(best.policy[state].argmax())
            steps += 1
        returns.append(reward * 0.99 ** (steps - 1))
    assert best.values[0] == pytest.approx(np.mean(returns), abs=3 * np.std(returns) / np.sqrt(300))


@pytest.mark.parametrize(
    "make",
    [
        lambda name: gym.wrappers.FlattenObservation(gym.make(name)),
        lambda name: make_vec_env(name, 2),
        lambda name: gym.make_vec(name, 2),
        lambda name: gym.make_vec(name, 1, vectorization_mode="async"),
    ],
)
def test_reads_wrapped_and_vectorised_envs(make):
    env = make("FrozenLake-v1")
    mdp = FiniteMDP.from_env(env, 0.9)
    env.close()
    np.testing.assert_array_equal(cube(mdp), cube(FiniteMDP.from_env("FrozenLake-v1", 0.9)))
    assert mdp.initial_distribution[0] == 1


class Table(gym.Env):
    def __init__(self, table):
        self.P = table


def test_numbering_may_start_anywhere():
    mdp = FiniteMDP.from_env(Table({5: {-1: [(1, 6, 1, False)]}, 6: {-1: [(1, None, 4, True)]}}), 0.5)
    np.testing.assert_allclose(mdp.evaluate([0, 0]), [3, 4])


@pytest.mark.parametrize(
    ("outcomes", "cause"),
    [
        ({0: [(1, 2, 0, False)]}, "leads to state 2"),
        ({0: [(2, 0, 0, True), (-1, 0, 0, True)]}, "probability -1"),
        ({0: [(1, 0, 0)]}, "not enough values"),
        ({0: [(0.5, 0, 0, False)]}, "sum to 0.5"),
        ({1: [(1, 0, 0, False)]}, "missing"),
        ({}, "0 actions"),
    ],
)
def test_bad_tables_are_named(outcomes, cause):
    with pytest.raises(ValueError, match=f"state 1, action 0.*{cause}"):
        FiniteMDP.from_env(Table({0: {0: [(1, 0, 0, False)]}, 1: outcomes}), 0.9)


def test_envs_without_a_full_model():
    with pytest.raises(ValueError, match="CartPole-v1 has no model"):
        FiniteMDP.from_env("CartPole-v1", 0.9)
    with pytest.warns(UserWarning, match="fickle"):
        FiniteMDP.from_env(gym.make("Taxi-v4", fickle_passenger=True), 0.9)


@pytest.mark.parametrize("dense", [False, True])
def test_files_round_trip(tmp_path, dense):
    mdp = random_mdp(0, dense=dense, ending=0.3)
    mdp.save(tmp_path / "model")
    loaded = FiniteMDP.load(tmp_path / "model")
    assert sparse.issparse(loaded.transitions) != dense
    np.testing.assert_array_equal(solve_exact(loaded).values, solve_exact(mdp).values)
    assert FiniteMDP.load(tmp_path / "model", gamma=0).gamma == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "format version 2.*Upgrade"),
        ({"gamma": None}, "no 'gamma'"),
        ({"rewards": None}, "A model has 'rewards'"),
        ({"discount": 0.5}, "'discount'"),
        ({"indptr": [0, 1]}, "CSR matrix"),
        ({"indices": [0.0, 1.5]}, "integers"),
        ({"indices": [0, -7]}, "not a valid sparse matrix"),
        ({"indptr": [0, 9, 2]}, "not a valid sparse matrix"),
    ],
)
def test_bad_files_are_refused(tmp_path, change, message):
    good = {"data": [1, 1], "indices": [0, 1], "indptr": [0, 1, 2], "rewards": [[0], [1]], "gamma": 0.9}
    np.savez(tmp_path / "m.npz", **{k: v for k, v in {**good, **change}.items() if v is not None})
    with pytest.raises(ValueError, match=message):
        FiniteMDP.load(tmp_path / "m.npz")


def test_imports_no_torch():
    code = "import sys, sb3_vac.cli.solve, sb3_vac.finite.kernel; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
