"""Short runs that must learn, with wide margins."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common import envs
from stable_baselines3.common.evaluation import evaluate_policy

from sb3_vac import VAC
from sb3_vac.callbacks import evaluate_exact
from tests.helpers import Contexts, RandomEnv, both_backends, collect, make_model, random_log, weights

BEST_ON_THE_CIRCLE = [1, 1, 0, 0, 1]
NETWORK = {
    "learning_rate": 3e-3,
    "batch_size": 64,
    "gradient_steps": 2,
    "buffer_size": 5000,
    "learning_starts": 100,
    "policy_kwargs": {"net_arch": [32, 32]},
}


def greedy(model):
    return model.predict(np.arange(model.observation_space.n), deterministic=True)[0].tolist()


@pytest.mark.parametrize("policy", ["MlpPolicy", "TabularPolicy"])
def test_the_defaults_find_the_best_action_in_every_context(policy):
    assert greedy(VAC(policy, Contexts(), seed=0).learn(2000)) == [context % 4 for context in range(10)]


def test_the_papers_actor_never_learns_at_a_state_that_only_starts_episodes():
    model = make_model(Contexts(), "TabularPolicy", train_start_states=False).learn(100)
    assert weights(model.policy.critic).any() and not weights(model.policy.actor).any()


@pytest.mark.parametrize(
    ("env", "steps"),
    [
        (envs.IdentityEnv(4), 1000),
        (envs.IdentityEnvMultiDiscrete(4), 2000),
        (envs.IdentityEnvMultiBinary(4), 6000),
        (envs.IdentityEnvBox(eps=0.5), 700),
    ],
    ids=["Discrete", "MultiDiscrete", "MultiBinary", "Box"],
)
def test_the_defaults_pass_sb3s_identity_envs(env, steps):
    model = VAC("MlpPolicy", env, gamma=0.4, seed=0).learn(steps)
    assert evaluate_policy(model, model.get_env(), n_eval_episodes=3)[0] >= 90


@pytest.mark.parametrize(
    ("policy", "options", "steps"),
    [
        ("TabularPolicy", {}, 3000),
        ("TabularPolicy", {"behavior": "uniform"}, 3000),
        ("TabularPolicy", {"formulation": "v"}, 6000),
        ("MlpPolicy", NETWORK | {"exploration_eps": 0.3}, 2000),
        ("MlpPolicy", NETWORK | {"formulation": "v", "behavior": "uniform", "gradient_steps": 1}, 2400),
    ],
    ids=["table", "uniform", "v table", "network", "v network"],
)
def test_the_small_circle(policy, options, steps):
    env = gym.make("vac/Circle-v0", n=5)
    build = VAC if policy == "TabularPolicy" else lambda policy, env, **rest: make_model(env, policy, **rest)
    assert greedy(build(policy, env, gamma=0.9, seed=0, **options).learn(steps)) == BEST_ON_THE_CIRCLE


@pytest.mark.parametrize("policy", ["TabularPolicy", "MlpPolicy"])
def test_v_follows_rewards_that_depend_on_the_action(policy):
    options = NETWORK | {"gradient_steps": 1} if policy == "MlpPolicy" else {"batch_size": 64}
    model = make_model(Contexts(), policy, formulation="v", behavior="uniform", **options).learn(1200)
    assert greedy(model) == [context % 4 for context in range(10)]


def test_a_table_learns_the_noisy_circle_from_a_random_log():
    env = gym.make("vac/Circle-v0", n=15, sigma=0.5)
    model = VAC.from_spaces("TabularPolicy", env.observation_space, env.action_space, gamma=0.9, seed=0)
    assert evaluate_exact(model.learn_offline(random_log(env, 5000), 500), env).relative_value_gap < 0.01


def test_her_learns_to_flip_bits():
    env = envs.BitFlippingEnv(5, max_steps=5)
    model = make_model(env, "MultiInputPolicy", replay_buffer_class=HerReplayBuffer, gamma=0.9, **NETWORK)
    _, lengths = evaluate_policy(model.learn(2500), model.get_env(), 40, return_episode_rewards=True)
    assert np.mean(np.array(lengths) < 5) > 0.75


@both_backends
@pytest.mark.parametrize(
    ("policy", "env_id"),
    [("MlpPolicy", "CartPole-v1"), ("MlpPolicy", "Pendulum-v1"), ("TabularPolicy", "vac/Grid-v0")],
)
def test_the_reward_scale_changes_nothing(policy, env_id, backend):
    actors = []
    for scale in (1, 2.0**-10, 2.0**10):  # powers of two leave the rounding as it is
        env = gym.wrappers.TransformReward(gym.make(env_id), lambda reward, scale=scale: scale * reward)
        actors.append(weights(make_model(env, policy, backend=backend).learn(80).policy.actor))
    np.testing.assert_allclose(actors[1:], [actors[0]] * 2, atol=1e-4)


@pytest.mark.parametrize("policy", ["MlpPolicy", "TabularPolicy"])
@pytest.mark.parametrize(
    "options", [{}, {"ent_coef": 0.01}, {"beta": 1e3}, {"beta": 1e3, "ent_coef": 0.01}], ids=str
)
def test_a_start_with_no_reward_does_not_stall_what_follows(policy, options):
    class Endless(Contexts):
        def step(self, action):
            reward = super().step(action)[1]
            return self.reset()[0], reward, False, False, {}

    env = Endless(scale=0.0)
    settings = NETWORK if policy == "MlpPolicy" else {"batch_size": 64}
    model = make_model(env, policy, gamma=0.5, n_steps=1, exploration_eps=0.3, **settings | options).learn(
        200
    )
    env.scale = 1.0
    assert greedy(model.learn(2000, reset_num_timesteps=False)) == [context % 4 for context in range(10)]


@both_backends
def test_a_table_settles_at_the_fixed_point_of_the_objective(backend):
    """One state and action that pay 1 forever: Q = (1 + 1 / (β (1 − γ))) / (1 − γ)."""
    env = gym.wrappers.TransformReward(
        RandomEnv(spaces.Discrete(1), spaces.Discrete(1), 10**6), lambda _: 1.0
    )
    options = {"gamma": 0.5, "beta": 4.0, "bootstrap_grad_weight": 1.0, "learning_rate": 1.0, "n_steps": 1}
    model = collect(make_model(env, "TabularPolicy", backend=backend, **options), 4)
    model.train(80, 4)
    assert model.policy.critic.table.item() == pytest.approx(3.0, abs=1e-3)
