"""Novelty, the schedules' clock, and overriding the update."""

from copy import deepcopy

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from gymnasium import spaces

from examples import vac_minimal
from sb3_vac import VAC, objective
from sb3_vac.settings.defaults import PAPER_POLICY
from tests.helpers import TORQUES, VECTOR, EachStep, RandomEnv, collect, make_model, small_settings, weights


class Unpaid(RandomEnv):
    def step(self, action):
        observation, _, _, truncated, info = super().step(action)
        return observation, 1.0, False, truncated, info


def test_novelty_changes_the_updates_and_no_stored_reward_and_fades():
    plain, curious, coefs = make_model(Unpaid(), novelty_coef=0), make_model(Unpaid()), []
    plain.learn(200)
    curious.learn(200, EachStep(lambda _: coefs.append(curious.logger.name_to_value["train/novelty_coef"])))
    assert not np.allclose(weights(plain.policy), weights(curious.policy))
    assert (curious.replay_buffer.rewards[:200] == 1).all()
    assert max(coefs) > 0 == max(coefs[120:])


def test_a_task_whose_episodes_all_terminate_gets_no_novelty():
    model = VAC("MlpPolicy", "CartPole-v1", seed=0)
    model.learn(10**6, lambda *_: model.num_timesteps < 200)
    assert model.termination_share == 1 and model.logger.name_to_value["train/novelty_coef"] == 0


def test_short_calls_and_a_run_with_no_end_follow_one_falling_schedule():
    class Hasty(VAC):
        def choose_defaults(self, situation):
            return super().choose_defaults(situation) | {"decay_steps": 50}

    def rate(model):
        return model.policy.critic.optimizer.param_groups[0]["lr"]

    short, endless = (Hasty("MlpPolicy", RandomEnv(), **small_settings(learning_rate=None)) for _ in range(2))
    rates = [rate(short.learn(40, reset_num_timesteps=False)) for _ in range(10)]
    endless.learn(10**9, lambda *_: endless.num_timesteps <= 400)
    assert rates == sorted(rates, reverse=True) and rates[-1] == pytest.approx(rate(endless), rel=0.02)
    assert rates[-1] < rates[0] / 2


class Doubled(VAC):
    def losses(self, batch):
        losses = super().losses(batch)
        return losses._replace(critic=losses.critic + 1e6 * self.policy.critic.layers[-1].bias.sum())


class Myopic(VAC):
    def next_values(self, batch, policy=None):
        return 0 * super().next_values(batch, policy) - 5


@pytest.mark.filterwarnings("ignore:Updates run under autograd")
@pytest.mark.parametrize(
    ("algorithm", "settings", "reason"),
    [(Doubled, {}, "losses"), (Myopic, {}, "next_values"), (VAC, {"residual_mode": th.neg}, "function")],
)
def test_a_researchers_change_takes_effect_and_says_why_it_is_slower(algorithm, settings, reason):
    changed = algorithm("MlpPolicy", RandomEnv(), **small_settings(**settings)).learn(40)
    assert reason in changed.backend_reason
    assert not np.allclose(weights(changed.policy), weights(make_model().learn(40).policy), atol=1e-3)


@pytest.mark.filterwarnings("ignore:Updates run under autograd")
def test_a_replaced_equation_is_the_one_that_runs(monkeypatch):
    usual, loss = weights(make_model().learn(40).policy), objective.critic_loss
    monkeypatch.setattr(objective, "critic_loss", lambda *args: -loss(*args))
    assert not np.allclose(weights(make_model().learn(40).policy), usual, atol=1e-3)


@pytest.mark.parametrize("actions", [spaces.Discrete(3), TORQUES], ids=["discrete", "box"])
def test_the_one_file_example_takes_the_packages_update(actions, monkeypatch):
    plain = PAPER_POLICY["network"] | {"net_arch": [64, 64], "layer_norm": True, "actor_layer_norm": True}
    settings = {"beta": vac_minimal.BETA, "ent_coef": vac_minimal.ENT_COEF, "gamma": vac_minimal.GAMMA}
    settings |= {
        "bootstrap_grad_weight": vac_minimal.PHI,
        "actor_update": "gradient",
        "second_sample": "same",
    }
    settings |= {"train_start_states": False, "n_steps": 1, "policy_delay": 1, "novelty_coef": 0}
    model = collect(
        make_model(RandomEnv(VECTOR, actions), policy_kwargs=plain, learning_rate=1e-6, **settings), 40
    )
    batch = model.replay_buffer.draw(16)
    monkeypatch.setattr(model.replay_buffer, "draw", lambda *_: deepcopy(batch))
    noise = th.randn(16, 2)
    monkeypatch.setattr(th.distributions.Normal, "rsample", lambda self: self.loc + self.scale * noise)
    model.policy.actions.update_noise, model.backend = lambda *_: noise.numpy(), "autograd"

    agent = vac_minimal.BoxAgent(3, 2) if actions is TORQUES else vac_minimal.DiscreteAgent(3, 3)
    for head in ("critic", "actor"):
        getattr(agent, head).load_state_dict(getattr(model.policy, head).layers.state_dict())
    before = weights(agent)
    columns = batch.observations, batch.actions, batch.rewards, batch.discounts, batch.next_observations
    vac_minimal.update(
        agent, th.optim.SGD(agent.parameters(), 1e-6), vac_minimal.Transitions(*map(th.tensor, columns))
    )
    model.train(1, 16)
    after = np.append(weights(model.policy.critic), weights(model.policy.actor))
    assert np.abs(after - before).max() > 1e-3
    np.testing.assert_allclose(weights(agent), after, atol=1e-5)


def test_a_costly_action_does_not_hide_the_best_of_the_others():
    class Choice(gym.Env):
        observation_space, action_space = spaces.Box(0, 1, (1,)), spaces.Discrete(5)

        def reset(self, *, seed=None, options=None):
            return np.ones(1, np.float32), {}

        def step(self, action):
            return np.ones(1, np.float32), [0.2, 1.0, 0.6, 0.4, -100.0][action], True, False, {}

    model = VAC("MlpPolicy", Choice(), seed=0).learn(3000)
    assert model.predict(np.ones(1, np.float32), deterministic=True)[0] == 1
