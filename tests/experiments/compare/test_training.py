import time
from argparse import Namespace

import gymnasium as gym
import numpy as np
import pytest
import torch

from sb3_vac.experiments.compare import training
from sb3_vac.experiments.compare.building import make_model, make_venv
from sb3_vac.experiments.compare.training import first_episode_seed
from sb3_vac.finite import FiniteMDP, solve_exact
from tests.experiments.compare.support import make_run, planned
from tests.helpers import MaskedEnv

DQN = {"policy": "MlpPolicy", "learning_starts": 10, "buffer_size": 100, "policy_kwargs": {"net_arch": [8]}}


@pytest.fixture
def models(monkeypatch):
    """The models that `train` builds; the last is the one it reports on."""
    built = []
    monkeypatch.setattr(training, "make_model", lambda *args: built.append(make_model(*args)) or built[-1])
    return built


def play(model, env, seed, prepare=lambda observation: observation):
    observation, total, done = env.reset(seed=seed)[0], 0.0, False
    while not done:
        action = model.predict(prepare(observation), deterministic=True)[0]
        observation, reward, terminated, truncated, _ = env.step(action)
        total, done = total + reward, terminated or truncated
    return total


class Restless(gym.Wrapper):
    """Draws from the global generators, as many home-made envs do."""

    def step(self, action):
        torch.rand(1)
        observation, reward, *rest = self.env.step(action)
        return observation, reward + np.random.random(), *rest


@pytest.mark.parametrize(("algo", "hyperparams"), [("dqn", DQN), ("a2c", {"policy": "MlpPolicy"})])
def test_evaluation_does_not_change_what_is_learned(models, algo, hyperparams):
    gym.register("Restless-v0", lambda: Restless(gym.make("CartPole-v1").unwrapped))
    run = make_run(env="Restless-v0", algo=algo, hyperparams=hyperparams)
    training.train(run)
    undisturbed = make_model(run, make_venv(run)).learn(run.steps)
    for ours, theirs in zip(models[-1].policy.parameters(), undisturbed.policy.parameters(), strict=True):
        assert torch.equal(ours, theirs)


def test_final_returns_are_the_last_policys_on_the_seeded_episodes_in_raw_rewards(models):
    hyperparams = {"policy": "MlpPolicy", "normalize": True, "n_envs": 2}
    result = training.train(make_run(hyperparams=hyperparams, seed=4, final_episodes=5))
    model, env = models[-1], gym.make("CartPole-v1")
    normalize = model.get_vec_normalize_env().normalize_obs
    expected = [play(model, env, first_episode_seed(4) + i, normalize) for i in range(5)]
    assert result["final_returns"] == expected
    assert result["curve"]["return"][-1] == np.mean(expected[:2])


@pytest.mark.parametrize(
    ("algo", "env", "steps"),
    [("dqn", "Acrobot-v1", 40), ("ppo", "CartPole-v1", 512), ("ppo", "MountainCar-v0", 512)],
)
def test_a_baseline_learns_exactly_what_it_learns_in_the_zoo(models, algo, env, steps):
    zoo = pytest.importorskip("rl_zoo3.exp_manager")
    flags = ["--env", env, "--algos", algo, "--steps", str(steps), "--eval-max-steps", "1"]
    training.train(planned(*flags).shared)
    manager = zoo.ExperimentManager(
        Namespace(), algo, env, "logs", n_timesteps=steps, eval_freq=-1, device="cpu"
    )
    reference = manager.setup_experiment()[0].learn(steps)
    reference.env.close()
    for ours, theirs in zip(models[-1].policy.parameters(), reference.policy.parameters(), strict=True):
        assert torch.equal(ours, theirs)


def test_a_long_rollout_does_not_stretch_the_budget(models):
    hyperparams = {"policy": "MlpPolicy", "n_steps": 32, "batch_size": 32, "n_epochs": 1}
    result = training.train(make_run(algo="ppo", hyperparams=hyperparams, steps=70, eval_freq=30))
    assert result["curve"]["steps"] == [0, 30, 60, 70]
    assert models[-1]._n_updates == 2


def test_the_clocks_leave_out_evaluation(monkeypatch):
    now, play = [0.0], training.play_episodes

    def slow_evaluation(*args):
        now[0] += 1000
        return play(*args)

    monkeypatch.setattr(training, "play_episodes", slow_evaluation)
    for clock in ("perf_counter", "process_time"):
        read = getattr(time, clock)
        monkeypatch.setattr(time, clock, lambda read=read: read() + now[0])
    curve = training.train(make_run())["curve"]
    assert now[0] == 4000
    assert 0 < curve["cpu_seconds"][-1] < 1000
    assert 0 < curve["wall_seconds"][-1] < 1000


def test_an_endless_episode_is_cut_and_counts_what_it_earned():
    run = make_run(env="vac/Circle-v0", env_kwargs={"n": 1, "max_episode_steps": -1}, eval_max_steps=7)
    assert training.train(run)["final_returns"] == [7, 7, 7]


def test_the_value_gap_is_the_final_greedy_policys(models):
    run = make_run(env="vac/Circle-v0", env_kwargs={"n": 9}, algo="dqn", hyperparams=DQN, gap_gamma=0.8)
    gap = training.train(run)["curve"]["value_gap"][-1]
    mdp = FiniteMDP.from_env(gym.make("vac/Circle-v0", n=9), gamma=0.8)
    values = mdp.evaluate(models[-1].predict(np.arange(9), deterministic=True)[0])
    assert gap > 0
    assert gap == pytest.approx(1 - values.mean() / solve_exact(mdp).values.mean(), rel=1e-4)


def test_a_policy_with_memory_keeps_its_returns_and_gets_no_value_gap():
    box = gym.spaces.Box(0, 55, (1,))
    gym.register(
        "BoxCircle-v0",
        lambda: gym.wrappers.TransformObservation(gym.make("vac/Circle-v0"), lambda s: np.float32([s]), box),
    )
    run = make_run(env="BoxCircle-v0", hyperparams={"policy": "MlpPolicy", "frame_stack": 2}, gap_gamma=0.9)
    with pytest.warns(UserWarning, match="No value gap"):
        curve = training.train(run)["curve"]
    assert len(curve["return"]) == 4
    assert "value_gap" not in curve


@pytest.mark.parametrize("algo", ["vac", "vac_paper", "discrete_sac", "npg"])
def test_this_projects_algorithms_run_from_their_configs(algo):
    flags = ["--env", "vac/Circle-v0", "--env-kwargs", "n=5", "--steps", "40", "--eval-freq", "20"]
    curve = training.train(planned(*flags, "--algos", algo).shared)["curve"]
    assert curve["steps"] == [0, 20, 40]
    assert all(-1e-9 <= gap < 1 for gap in curve["value_gap"])


def test_the_points_before_the_first_update_are_counted():
    result = training.train(make_run(algo="dqn", hyperparams=DQN | {"learning_starts": 30}))
    assert (result["curve"]["steps"], result["untrained_points"]) == ([0, 20, 40, 60], 2)


@pytest.mark.parametrize("actions", [gym.spaces.Discrete(4), gym.spaces.MultiDiscrete([3, 4])])
@pytest.mark.parametrize("algo", ["vac", "ppo_mask:n_steps=16,batch_size=16,n_epochs=1"])
def test_no_masked_action_is_taken(algo, actions):
    pytest.importorskip("sb3_contrib")
    gym.register("Masked-v0", lambda: MaskedEnv(action_space=actions))  # which refuses masked actions
    flags = ["--env", "Masked-v0", "--algos", algo, "--steps", "20", "--eval-freq", "20"]
    assert len(training.train(planned(*flags).shared)["final_returns"]) == 20
