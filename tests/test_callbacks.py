import csv
from dataclasses import astuple
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize

from sb3_vac import VAC
from sb3_vac.callbacks import ExactEvalCallback, evaluate_exact
from sb3_vac.finite import FiniteMDP, solve_exact


class Agent:
    """Plays `choose(observations, masks)`."""

    gamma = 0.9

    def __init__(self, choose):
        self.choose = choose

    def predict(self, observations, deterministic, action_masks=None):
        assert deterministic
        return self.choose(observations, action_masks), None


def optimal_actions(env):
    return solve_exact(FiniteMDP.from_env(env, 0.9)).policy.argmax(axis=1)


def circle():
    return gym.make("vac/Circle-v0", n=5)


class Doors(gym.Env):
    """One step, from state 3 or 4 but never 5. Actions -1, 0 and 1 pay 1, 1 and 5; 4 masks action 1."""

    observation_space = gym.spaces.Discrete(3, start=3)
    action_space = gym.spaces.Discrete(3, start=-1)
    initial_state_distrib = (0.5, 0.5, 0)

    def __init__(self):
        self.s = 3
        self.P = {s: {a: [(1.0, s, 5 if a == 1 else 1, True)] for a in (-1, 0, 1)} for s in (3, 4, 5)}

    def action_masks(self):
        return [True, True, self.s != 4]


def test_scores_a_known_policy():
    score = evaluate_exact(Agent(lambda states, _: np.ones_like(states)), circle())
    # Always moving on earns the mean reward of 1, and is right in three of the five states.
    assert astuple(score) == pytest.approx((0.4, 10, 16.801779, 6.801779, 6.801779 / 16.801779))


@pytest.mark.parametrize("tied", [-1, 0])
def test_offsets_masks_ties_and_unreachable_states(tied):
    def choose(states, masks):
        assert masks[:, 2].tolist() == [True, False, True]
        return np.where(states == 3, 1, tied)

    env = Doors()
    assert astuple(evaluate_exact(Agent(choose), env)) == (0, 3, 3, 0, 0)
    assert env.s == 3
    assert astuple(evaluate_exact(Agent(lambda states, _: 0 * states), env)) == (0.5, 1, 3, 2, 2 / 3)
    unmasked = evaluate_exact(Agent(lambda states, _: 0 * states), env, action_masks=np.ones((3, 3)))
    assert unmasked.optimal_value == 5


def test_multi_discrete_observations_are_in_c_order():
    env = gym.make("vac/Grid-v0", shape=(3, 5))
    table = optimal_actions(env).reshape(3, 5)
    assert evaluate_exact(Agent(lambda cells, _: table[cells[:, 0], cells[:, 1]]), env).policy_error == 0


def test_sees_through_observation_and_action_wrappers():
    env = gym.wrappers.FlattenObservation(circle())
    env = gym.wrappers.TransformAction(env, lambda action: 1 - action, env.action_space)
    table = 1 - optimal_actions(env)
    assert evaluate_exact(Agent(lambda one_hot, _: table[one_hot.argmax(axis=1)]), env).value_gap == 0


@pytest.mark.parametrize("vectorised", [False, True])
def test_normalises_without_moving_the_statistics(vectorised):
    env = gym.wrappers.FlattenObservation(circle())
    env = VecNormalize(DummyVecEnv([lambda: env])) if vectorised else gym.wrappers.NormalizeObservation(env)
    env.obs_rms.mean[:] = 2
    count, seen = env.obs_rms.count, []
    evaluate_exact(Agent(lambda batch, _: seen.append(batch) or np.zeros(5, int)), env)
    np.testing.assert_allclose(seen[0], np.eye(5) - 2, atol=1e-6)
    assert env.obs_rms.count == count


def test_reads_models_and_masks_from_subprocesses():
    def make():
        return ActionMasker(gym.make("Taxi-v4"), lambda env: env.unwrapped.action_mask(env.unwrapped.s))

    envs = [SubprocVecEnv([make], start_method="fork"), DummyVecEnv([make])]
    scores = []
    for env in envs:
        env.reset()
        before = env.get_attr("s")
        scores.append(evaluate_exact(MaskablePPO("MlpPolicy", env, seed=0)))
        assert env.get_attr("s") == before
        env.close()
    assert scores[0] == scores[1]
    assert scores[0].value > -100.001  # masks rule out every step that costs 10


@pytest.mark.parametrize(
    "make",
    [
        lambda env: DQN("MlpPolicy", env, gamma=0.9, seed=0),
        lambda env: PPO("MlpPolicy", env, gamma=0.9, n_steps=32, n_epochs=2, seed=0),
        lambda env: VAC("MlpPolicy", env, gamma=0.9, learning_starts=1000, seed=0),
    ],
)
def test_logs_during_learning_without_changing_it(make, tmp_path):
    callback, models = ExactEvalCallback(eval_freq=50), []
    for callbacks in ([], [callback]):
        model = make(VecNormalize(make_vec_env("vac/Grid-v0", 2), norm_obs=False))
        model.set_logger(configure(str(tmp_path), ["csv"]))
        models.append(model.learn(256, callback=callbacks))
    assert list(callback.history) == [100, 200, 256]
    assert callback.history[256] == evaluate_exact(models[0]) == evaluate_exact(models[1])
    np.testing.assert_array_equal(models[0]._last_obs, models[1]._last_obs)
    with open(tmp_path / "progress.csv") as file:
        logged = [float(row["exact/value_gap"]) for row in csv.DictReader(file) if row["exact/value_gap"]]
    assert logged == [score.value_gap for score in callback.history.values()]


def test_follows_an_agent_to_the_optimum():
    callback = ExactEvalCallback(eval_freq=1)
    settings = {"learning_rate": 0.01, "target_update_interval": 20, "exploration_final_eps": 1.0}
    DQN("MlpPolicy", circle(), gamma=0.5, seed=0, **settings).learn(600, callback=callback)
    assert callback.history[1].policy_error > 0
    assert callback.history[600].policy_error == 0


@pytest.mark.parametrize(
    ("make_env", "settings", "arguments", "message"),
    [
        (lambda: "CartPole-v1", {}, {}, "has no model"),
        (circle, {"gamma": 1.0}, {}, "pass `gamma`"),
        (circle, {}, {"action_masks": np.ones((5, 2))}, "takes no action_masks"),
        (circle, {}, {"env": "vac/Circle-v0"}, "Pass `env`"),
        (circle, {}, {"env": gym.make("vac/Circle-v0", n=7)}, "were made for"),
        (lambda: gym.wrappers.StickyAction(circle(), 0.5), {}, {}, "through StickyAction"),
        (lambda: gym.wrappers.FrameStackObservation(circle(), 2), {}, {}, "through FrameStackObservation"),
        (
            lambda: VecFrameStack(DummyVecEnv([lambda: gym.wrappers.FlattenObservation(circle())]), 2),
            {},
            {},
            "through VecFrameStack",
        ),
    ],
)
def test_refuses_before_training(make_env, settings, arguments, message):
    model = DQN("MlpPolicy", make_env(), buffer_size=10, **settings)
    with pytest.raises(ValueError, match=message):
        model.learn(10, callback=ExactEvalCallback(**arguments))
    assert model.num_timesteps == 0


def test_an_action_that_costs_minus_infinity_counts_only_where_it_is_reached():
    env = gym.make("FrozenLake-v1", desc=["SFG"], is_slippery=False)
    env.unwrapped.P[1][0] = [(1.0, 0, -np.inf, False)]

    def score(*actions):
        model = SimpleNamespace(predict=lambda states, deterministic: (np.array(actions)[states], None))
        vars(model).update(observation_space=env.observation_space, action_space=env.action_space)
        return evaluate_exact(model, env, gamma=0.9).value

    assert (score(2, 2, 0), score(0, 0, 0), score(2, 0, 0)) == (pytest.approx(0.9), 0, -np.inf)
