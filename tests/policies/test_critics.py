"""The batch-normalised critic, and critics of the user's own."""

import copy

import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from torch import nn

from sb3_vac import VAC
from sb3_vac.objective import temper
from sb3_vac.policies import MlpPolicy
from sb3_vac.policies.layers import Network
from tests.helpers import (
    CHOICES,
    TORQUES,
    VECTOR,
    RandomEnv,
    assert_same_state,
    both_backends,
    collect,
    make_model,
    weights,
)

BATCH_NORM = {"batch_norm": True, "net_arch": [16, 16]}


def normalised(backend="autograd", actions=TORQUES, **kwargs):
    """With batch norm, unless it is to run compiled."""
    kwargs.setdefault("policy_kwargs", BATCH_NORM | {"batch_norm": backend != "compiled"})
    return collect(make_model(RandomEnv(VECTOR, actions), backend=backend, **kwargs), 40)


def test_a_batch_normalised_model_that_was_saved_as_compiled_opens_and_trains(tmp_path):
    model = normalised("autograd")
    vars(model)["backend"] = "compiled"
    model.save(tmp_path / "model")
    loaded = VAC.load(tmp_path / "model", RandomEnv(VECTOR, TORQUES))
    assert_same_state(loaded.policy.critic.state_dict(), model.policy.critic.state_dict())
    with pytest.warns(UserWarning, match="holds a BatchNorm"):
        loaded.learn(200)


@both_backends
def test_hidden_weights_keep_unit_length_and_the_statistics_follow(backend):
    model = normalised(backend, learning_rate=0.05)
    model.train(6, 16)
    for head in model.policy.trained_heads().values():
        *hidden, last = [layer.weight.norm(dim=1) for layer in head.layers if isinstance(layer, nn.Linear)]
        th.testing.assert_close(th.cat(hidden), th.ones(32))
        assert (last - 1).abs().min() > 1e-3
    assert backend == "compiled" or model.policy.critic.batch_norms[1].running_mean.abs().min() > 0


@pytest.mark.parametrize(
    ("given", "betas"),
    [
        ({}, (0.5, 0.999)),
        ({"optimizer_class": th.optim.AdamW, "optimizer_kwargs": {"eps": 1e-6}}, (0.5, 0.999)),
        ({"optimizer_kwargs": {"betas": (0.8, 0.9)}}, (0.8, 0.9)),
        ({"optimizer_class": th.optim.SGD}, None),
        ({"adam_beta1": 0.9}, (0.9, 0.999)),
    ],
)
def test_adams_momentum_is_short_unless_it_is_given(given, betas):
    policy = make_model(RandomEnv(VECTOR, TORQUES), policy_kwargs=BATCH_NORM | given).policy
    assert {head.optimizer.param_groups[0].get("betas") for head in policy.trained_heads().values()} == {
        betas
    }


@both_backends
def test_the_actor_steps_at_every_second_update_across_calls(backend):
    model, moved = normalised(backend), []
    for _ in range(4):
        before = weights(model.policy.actor)
        model.train(1, 16)
        moved.append(not np.array_equal(weights(model.policy.actor), before))
    assert moved == [False, True, False, True]


@both_backends
def test_a_refused_update_leaves_the_statistics_alone(backend):
    model = normalised(backend)
    model.train(2, 16)
    before = copy.deepcopy(model.policy.critic.state_dict())
    model.replay_buffer.actions[:] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        model.train(1, 16)
    th.testing.assert_close(model.policy.critic.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("actions", [TORQUES, CHOICES])
def test_a_value_depends_on_no_other_row_and_survives_saving(actions, tmp_path):
    model = normalised("autograd", actions)
    model.train(4, 16)
    obs = model.replay_buffer.observations[:9, 0]
    taken = model.predict(obs, deterministic=True)[0]
    values = model.q_values(obs, taken)
    np.testing.assert_allclose(model.q_values(obs[:1], taken[:1]), values[:1], rtol=1e-4)
    model.save(tmp_path / "model")
    np.testing.assert_array_equal(VAC.load(tmp_path / "model").q_values(obs, taken), values)
    model.policy.save(tmp_path / "policy")
    np.testing.assert_array_equal(
        MlpPolicy.load(tmp_path / "policy").predict(obs, deterministic=True)[0], taken
    )


def test_the_export_gives_the_actions_of_predict(tmp_path):
    model = normalised()
    model.train(4, 16)
    model.export(tmp_path / "policy.pt2")
    obs = model.replay_buffer.observations[:9, 0]
    exported = th.export.load(tmp_path / "policy.pt2").module()(th.as_tensor(obs))
    np.testing.assert_allclose(exported, model.predict(obs, deterministic=True)[0], atol=1e-5)


def test_tempering_keeps_each_weights_sign_and_caps_its_size():
    shaped = th.tensor([0.0, -1.0, 1.0, 14.0])  # a mean size of 4
    assert temper(shaped).tolist() == [0, -0.625, 0.625, 2]


class Residual(nn.Module):
    def __init__(self, size):
        super().__init__()
        self.inner = nn.Sequential(nn.LayerNorm(size), nn.Linear(size, size), nn.ReLU())

    def forward(self, rows):
        return rows + self.inner(rows)


@pytest.mark.filterwarnings("ignore:Updates run under autograd")
@pytest.mark.parametrize(("middle", "backend"), [(Residual, "autograd"), (lambda _: nn.Tanh(), "compiled")])
def test_a_subclass_with_its_own_critic_learns(middle, backend, tmp_path):
    class Own(MlpPolicy):
        def make_critic(self, features_extractor=None):
            inputs, outputs = self.features_dim + self.actions.critic_inputs, self.actions.critic_outputs
            return Network([nn.Linear(inputs, 24), middle(24), nn.Linear(24, outputs)], features_extractor)

    class Sign(RandomEnv):
        def step(self, action):
            reward = float(action == (self.last[0] > 0))
            return self.observe(), reward, True, False, {}

        def observe(self):
            self.last = super().observe()
            return self.last

    model = make_model(Sign(VECTOR, spaces.Discrete(2)), Own, learning_rate=1e-2, batch_size=32).learn(600)
    assert model.active_backend == backend
    model.save(tmp_path / "model")
    obs = np.float32([[-0.7, 0, 0], [0.7, 0, 0]])
    assert VAC.load(tmp_path / "model").predict(obs, deterministic=True)[0].tolist() == [0, 1]


def test_a_layer_of_the_wrong_size_is_not_compiled():
    model = make_model()
    model.policy.critic.layers[1] = nn.LayerNorm(3)
    assert model.backend_reason == "the layers were changed"


@pytest.mark.parametrize("actions", [TORQUES, CHOICES])
def test_shared_memory_follows_compiled_updates(actions):
    shared, plain = normalised("compiled", actions), normalised("compiled", actions)
    for model in (shared, plain):
        model.train(2, 16)
    held = shared.policy.share_memory().critic.state_dict()
    for model in (shared, plain):
        model.train(2, 16)
    assert all(value.is_shared() for value in shared.policy.critic.state_dict().values())
    assert_same_state(held, plain.policy.critic.state_dict())


def test_both_backends_leave_the_same_gradients_in_grad():
    grads = []
    for backend in ("compiled", "autograd"):
        model = normalised(backend, policy_delay=1, policy_kwargs={"net_arch": [16, 16]})
        model.train(1, 16)
        model.policy.zero_grad()
        model.train(1, 16)
        grads.append({name: weight.grad.numpy() for name, weight in model.policy.named_parameters()})
    assert_same_state(*grads, tolerance=1e-2)
