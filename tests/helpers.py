"""Tiny envs and models for the tests of VAC."""

from copy import deepcopy

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback

from sb3_vac import VAC
from sb3_vac.common.fine_tuning import checksum

VECTOR = spaces.Box(-1, 1, (3,))
IMAGE = spaces.Box(0, 255, (36, 36, 1), np.uint8)
STATES = spaces.Discrete(5)
CHOICES = spaces.Discrete(3)
TORQUES = spaces.Box(-2, 2, (2,))
SMALL_CNN = {"features_extractor_kwargs": {"features_dim": 8}}

both_backends = pytest.mark.parametrize("backend", ["compiled", "autograd"])


class RandomEnv(gym.Env):
    """Random observations and rewards. Episodes end by termination and by truncation in turn.

    It refuses an action outside its space, and keeps those it took.
    """

    def __init__(self, observation_space=VECTOR, action_space=CHOICES, length=7):
        self.observation_space, self.action_space = deepcopy(observation_space), deepcopy(action_space)
        self.length, self.episodes, self.actions = length, 0, []

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        if seed is not None:
            self.observation_space.seed(seed)
        self.steps, self.episodes = 0, self.episodes + 1
        return self.observe(), {}

    def observe(self):
        return self.observation_space.sample()

    def step(self, action):
        assert self.action_space.contains(action), f"{action!r} is not in {self.action_space}"
        self.actions.append(np.copy(action))
        self.steps += 1
        ended, odd = self.steps >= self.length, self.episodes % 2 == 1
        return self.observe(), self.np_random.normal(), ended and odd, ended and not odd, {}


class MaskedEnv(RandomEnv):
    """Each of five states has its own mask, row `state` of `table`. It refuses a masked action."""

    def __init__(self, observation_space=STATES, action_space=CHOICES, length=7):
        super().__init__(observation_space, action_space, length)
        if isinstance(action_space, spaces.MultiBinary):
            sizes, self.start = np.full(action_space.n, 2), 0
        else:
            sizes = np.ravel(
                action_space.n if isinstance(action_space, spaces.Discrete) else action_space.nvec
            )
            self.start = action_space.start
        self.offsets = np.cumsum(sizes) - sizes
        self.table = np.array([np.concatenate([(np.arange(n) + s) % 3 > 0 for n in sizes]) for s in range(5)])

    def observe(self):
        self.state = int(self.np_random.integers(5))
        return self.state if self.observation_space == STATES else super().observe()

    def action_masks(self):
        return self.table[self.state]

    def step(self, action):
        assert self.action_masks()[self.offsets + action - self.start].all(), f"{action!r} is masked"
        return super().step(action)


class Contexts(gym.Env):
    """One step: action `context % 4` pays `scale`, the others nothing."""

    def __init__(self, scale=1.0):
        self.observation_space, self.action_space = spaces.Discrete(10), spaces.Discrete(4)
        self.scale = scale

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.context = int(self.np_random.integers(10))
        return self.context, {}

    def step(self, action):
        return 0, self.scale * float(action == self.context % 4), True, False, {}


class EachStep(BaseCallback):
    """Calls `function(model)` at each step, and stops training if that returns False."""

    def __init__(self, function):
        super().__init__()
        self.function = function

    def _on_step(self):
        return self.function(self.model) is not False


def small_settings(policy="MlpPolicy", **kwargs):
    """Settings that make a model cheap and independent of the tuned defaults."""
    settings = {
        "learning_rate": 0.3 if policy == "TabularPolicy" else 1e-3,
        "buffer_size": 400,
        "learning_starts": 16,
        "batch_size": 16,
        "train_freq": 4,
        "gradient_steps": 1,
        "seed": 0,
        "device": "cpu",
    } | kwargs
    if policy != "TabularPolicy":
        settings["policy_kwargs"] = {"net_arch": [8]} | kwargs.get("policy_kwargs", {})
    return settings


def make_model(env=None, policy="MlpPolicy", **kwargs):
    if env is None:
        env = RandomEnv(STATES if policy == "TabularPolicy" else VECTOR)
    return VAC(policy, env, **small_settings(policy, **kwargs))


def collect(model, steps):
    """Fill the buffer with random steps, and train nothing."""
    before, model.learning_starts = model.learning_starts, 10**9
    model.learn(steps)
    model.learning_starts = before
    return model


def weights(module):
    return th.nn.utils.parameters_to_vector(module.parameters()).detach().numpy().copy()


def randomize(module, seed=0, scale=1.0):
    rng = np.random.default_rng(seed)
    with th.no_grad():
        for parameter in module.parameters():
            parameter.copy_(th.as_tensor(scale * rng.normal(size=parameter.shape)))


def learned(model):
    """A copy of everything that training changes: weights, the reward scale and the optimizers' state."""
    state = dict(model.policy.state_dict())
    for head in ("critic", "actor"):
        for index, entries in getattr(model.policy, head).optimizer.state_dict()["state"].items():
            state |= {f"{head}/{index}/{name}": value for name, value in entries.items()}
    return {name: value.detach().numpy().copy() for name, value in state.items()}


def assert_same_state(first, second, tolerance=0.0):
    """Compare two results of `learned`. `tolerance` is relative to each array's largest entry."""
    assert first.keys() == second.keys()
    for name, value in first.items():
        slack = tolerance * (np.abs(value).max() + 1e-3)
        np.testing.assert_allclose(second[name], value, rtol=0, atol=slack, equal_nan=False, err_msg=name)


def assert_trains(model, run, heads=("critic", "actor")):
    """`run()` must move the heads and keep them finite."""
    heads = [getattr(model.policy, name) for name in heads]
    before = [weights(head) for head in heads]
    run()
    for head, old in zip(heads, before, strict=True):
        assert np.isfinite(weights(head)).all()
        assert not np.array_equal(weights(head), old)


def random_log(env, steps, seed=0):
    """Uniformly random steps of `env`, as `learn_offline` takes them."""
    names = ("observations", "actions", "rewards", "next_observations", "terminations", "truncations")
    env.action_space.seed(seed + 1)  # the same seed would tie the actions to the states
    rows, (observation, _) = [], env.reset(seed=seed)
    for _ in range(steps):
        action = env.action_space.sample()
        following, reward, terminated, truncated, _ = env.step(action)
        rows.append((observation, action, reward, following, terminated, truncated))
        observation = env.reset()[0] if terminated or truncated else following
    columns = zip(names, zip(*rows, strict=True), strict=True)
    return {
        name: list(column) if isinstance(column[0], dict) else np.array(column) for name, column in columns
    }


def as_built(model):
    """Have `learn()` take the present weights for a new model's, and not fine-tune them."""
    model._as_built = {head: checksum(model.policy, head) for head in model._as_built}
    return model
