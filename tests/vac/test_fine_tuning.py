"""Going on from a log, from a loaded model and from demonstrations."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from benchmarks.offline.logs import record
from examples.plant import Heaters, controller
from sb3_vac import VAC, evaluate_policy
from tests.helpers import (
    CHOICES,
    STATES,
    TORQUES,
    VECTOR,
    EachStep,
    RandomEnv,
    make_model,
    random_log,
    weights,
)


def score(model, env):
    env.reset(seed=1)
    return evaluate_policy(model, env, 2, warn=False)[0]


def test_a_noise_free_controller_is_cloned_kept_and_then_beaten():
    log = record(Heaters(), controller, 3000, seed=0)
    model, scores = VAC("MlpPolicy", Heaters(), gamma=0.9, seed=0).learn_offline(log, 2000), []
    np.testing.assert_allclose(
        model.predict(log["observations"], deterministic=True)[0], log["actions"], atol=0.05
    )
    start = score(model, Heaters())
    model.learn(8000, EachStep(lambda _: model.num_timesteps % 250 or scores.append(score(model, Heaters()))))
    assert min(scores) > 1.25 * start and scores[-1] > 0.75 * start


@pytest.mark.parametrize("start", ["log", "load", "weights"])
@pytest.mark.parametrize(
    ("policy", "observations", "actions"),
    [
        ("MlpPolicy", VECTOR, TORQUES),
        ("MlpPolicy", VECTOR, spaces.MultiDiscrete([2, 3])),
        ("MlpPolicy", VECTOR, spaces.Dict(gear=CHOICES, torque=TORQUES)),
        ("TabularPolicy", STATES, CHOICES),
    ],
)
def test_no_action_is_random_and_the_actor_waits_for_its_critic(
    start, policy, observations, actions, tmp_path
):
    def new():
        return VAC(policy, RandomEnv(observations, actions), learning_starts=10, buffer_size=500, seed=0)

    source, model, shares = new().learn(70), new(), []
    if start == "log":
        model.learn_offline(source.replay_buffer, 5)
    elif start == "load":
        source.save(tmp_path / "model")
        model = VAC.load(tmp_path / "model", RandomEnv(observations, actions))
    else:
        model.policy.load_state_dict(source.policy.state_dict())
    actor, critic = weights(model.policy.actor), weights(model.policy.critic)
    model.learn(70, EachStep(lambda _: shares.append(model.logger.name_to_value["rollout/exploration_rate"])))
    assert not any(shares)
    assert (
        np.abs(weights(model.policy.actor) - actor).max()
        < 1e-4
        < np.abs(weights(model.policy.critic) - critic).max()
    )


class Level(gym.Env):
    observation_space, action_space = spaces.Box(-1, 1, (1,)), spaces.Discrete(2)

    def __init__(self, mirrored):
        self.mirrored = mirrored

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self.draw(), {}

    def draw(self):
        self.state = self.np_random.uniform(-1, 1, 1).astype(np.float32)
        return self.state

    def step(self, action):
        self.steps += 1
        reward = float(action == ((self.state[0] > 0) != self.mirrored))
        return self.draw(), reward, False, self.steps == 20, {}


@pytest.mark.parametrize("mirrored", [False, True])
def test_a_loaded_model_is_set_free_only_if_its_task_has_changed(mirrored, tmp_path):
    VAC("MlpPolicy", Level(False), gamma=0.5, seed=0).learn(1000).save(tmp_path / "model")
    model = VAC.load(tmp_path / "model", Level(mirrored)).learn(1000)
    assert model._fine_tuning.task_changed == mirrored
    assert score(model, Level(mirrored)) > 17


class Lock(gym.Env):
    """Pays once, for twelve right turns in a row, which chance does not find."""

    observation_space, action_space = spaces.Discrete(13), spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        self.place = 0
        return 0, {}

    def step(self, action):
        right = action == self.place * 7 % 4
        self.place += int(right)
        return self.place, float(self.place == 12), self.place == 12 or not right, False, {}


def test_ten_demonstrations_in_the_buffer_solve_a_sparse_task():
    model, log = VAC("MlpPolicy", Lock(), seed=0), record(Lock(), lambda states: states * 7 % 4, 120, 0)
    for i in range(120):
        names = "observations", "next_observations", "actions", "rewards", "terminations"
        model.replay_buffer.add(*(log[name][i : i + 1] for name in names), [{}])
    assert score(model.learn(1000), Lock()) == 1 and model.num_timesteps == 1000
    assert score(VAC("MlpPolicy", Lock(), seed=0).learn(1000), Lock()) == 0


def test_a_given_rate_is_taken_or_its_cut_is_told():
    def tuned(**rates):
        model = make_model(**rates).learn_offline(random_log(RandomEnv(), 30), 3).learn(40)
        return model.policy.actor.optimizer.param_groups[0]["lr"]

    with pytest.warns(UserWarning, match="actor_learning_rate"):
        assert tuned(learning_rate=0.01) < 0.01
    assert tuned(learning_rate=0.01, actor_learning_rate=0.02) == 0.02
