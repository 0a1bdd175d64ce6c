import gymnasium as gym
import numpy as np
import pytest
import torch as th
from scipy.special import softmax
from stable_baselines3.common.logger import Logger

from sb3_vac import NPG
from sb3_vac.finite import FiniteMDP, solve_exact
from tests.baselines.toy_envs import small


def circle():
    return gym.make("vac/Circle-v0", n=5, sigma=0.0)


@pytest.mark.parametrize(("slack", "settled"), [(1.01, True), (0.99, False)])
def test_a_step_with_the_papers_settings_is_its_equations(slack, settled):
    gamma, ent_coef, critic_rate, actor_rate, size = 0.9, 0.1, 4.0, 0.1, 20
    model = NPG(
        "TabularPolicy",
        circle(),
        learning_rate=critic_rate,
        actor_learning_rate=actor_rate,
        gamma=gamma,
        ent_coef=ent_coef,
        bootstrap_grad_weight=1.0,
        second_sample="same",
        behavior="uniform",
        replay_buffer_kwargs={"sequential": True},
        policy_kwargs={"per_visit": False},
        train_freq=1,
        seed=0,
    ).learn(size)
    model.set_logger(Logger(None, []))
    q, logits = np.random.default_rng(0).normal(size=(2, 5, 2))
    model.policy.critic.table.data.copy_(th.as_tensor(q))
    model.policy.actor.table.data.copy_(th.as_tensor(logits))

    buffer, policy, change = model.replay_buffer, softmax(logits, axis=1), np.zeros_like(q)
    soft_values = (policy * (q - ent_coef * np.log(policy))).sum(axis=1)
    for t in range(size):
        s, a, after = (x[t].item() for x in (buffer.observations, buffer.actions, buffer.next_observations))
        step = critic_rate / size * (q[s, a] - buffer.rewards[t, 0] - gamma * soft_values[after])
        change[s, a] -= step
        change[after] += gamma * policy[after] * step
    if settled:
        rate = actor_rate / (1 - gamma)
        policy = policy ** (1 - ent_coef * rate) * np.exp(rate * (q + change))

    model.critic_tolerance = slack * (change**2).sum() / 5
    model.train(1, size)
    np.testing.assert_allclose(model.policy.critic.table.detach(), q + change, atol=1e-5)
    expected = policy / policy.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(model.policy.actor.table.detach().softmax(1), expected, atol=1e-5)
    assert model.logger.name_to_value["train/n_actor_updates"] == settled


@pytest.mark.parametrize("actor_rate", [0.5, 1e3])  # the second would diverge without the cap at 1/λ
def test_a_table_reaches_the_exact_regularised_policy(actor_rate):
    settings = {"gamma": 0.8, "ent_coef": 0.5, "learning_rate": 1.0, "batch_size": 128, "behavior": "uniform"}
    model = small(NPG, "TabularPolicy", circle(), actor_learning_rate=actor_rate, **settings).learn(600)
    best = solve_exact(FiniteMDP.from_env(circle(), gamma=0.8), ent_coef=0.5)
    np.testing.assert_allclose(model.policy.actor.table.detach().softmax(1), best.policy, atol=5e-3)


@pytest.mark.parametrize(("tolerance", "steps"), [(1e-12, 0), (1e6, 15)])
def test_a_networks_actor_waits_for_the_critic(tolerance, steps):
    model = small(NPG, "MlpPolicy", critic_tolerance=tolerance)
    before = model.policy.actor.layers[0].weight.clone()
    assert model.learn(60).logger.name_to_value["train/n_actor_updates"] == steps
    assert th.equal(model.policy.actor.layers[0].weight, before) == (steps == 0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ent_coef": -1}, "ent_coef"),
        ({"critic_tolerance": 0}, "critic_tolerance"),
        ({"bootstrap_grad_weight": 2}, "bootstrap_grad_weight"),
        ({"gamma": 1, "policy_kwargs": {"per_visit": False}}, "divides by 1 − gamma"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        small(NPG, "TabularPolicy", **settings)
