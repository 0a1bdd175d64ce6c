"""What the kernels do not cover takes the autograd path by itself."""

from functools import partial

import numpy as np
import pytest
import torch as th
from stable_baselines3.common.torch_layers import FlattenExtractor
from torch import nn

from sb3_vac import VAC
from sb3_vac.policies import MlpPolicy
from tests.helpers import STATES, TORQUES, RandomEnv, assert_trains, make_model, small_settings, weights


class Doubled(FlattenExtractor):
    def forward(self, observations):
        return 2 * observations


class OwnPolicy(MlpPolicy):
    def critic_features(self, obs):
        return 2 * super().critic_features(obs)


@pytest.mark.parametrize(
    ("policy", "env"),
    [
        ("MlpPolicy", RandomEnv()),
        ("MlpPolicy", RandomEnv(action_space=TORQUES)),
        ("TabularPolicy", RandomEnv(STATES)),
    ],
)
def test_the_defaults_run_compiled(policy, env):
    model = VAC(policy, env, buffer_size=10, device="cpu")
    assert (model.active_backend, model.backend_reason) == ("compiled", None)


@pytest.mark.parametrize(
    ("kwargs", "reason"),
    [
        ({"policy_kwargs": {"activation_fn": nn.Hardswish}}, "Hardswish"),
        ({"policy_kwargs": {"features_extractor_class": Doubled}}, "Doubled"),
        ({"policy_kwargs": {"optimizer_class": th.optim.RMSprop}}, "optimizer"),
        ({"policy_kwargs": {"activation_fn": partial(nn.GELU, "tanh")}}, "GELU"),
        ({"policy_kwargs": {"optimizer_kwargs": {"amsgrad": True}}}, "amsgrad"),
        ({"policy": "TabularPolicy", "policy_kwargs": {"optimizer_kwargs": {"momentum": 0.5}}}, "momentum"),
        ({"policy": "TabularPolicy", "policy_kwargs": {"optimizer_class": th.optim.Adam}}, "optimizer"),
        ({"policy": OwnPolicy}, "OwnPolicy"),
        ({"formulation": "v"}, "formulation"),
    ],
)
def test_fallback_names_its_reason_and_trains(kwargs, reason):
    model = make_model(**kwargs)
    assert model.active_backend == "autograd"
    assert reason in model.backend_reason
    assert_trains(model, lambda: model.learn(32))
    with pytest.raises(ValueError, match=reason):
        make_model(backend="compiled", **kwargs)


def test_subclasses_that_leave_the_update_alone_run_compiled():
    class Mine(VAC):
        pass

    class MyPolicy(MlpPolicy):
        def describe(self):
            return "mine"

    assert Mine(MyPolicy, RandomEnv(), **small_settings()).backend_reason is None


def test_weights_frozen_after_a_compiled_run_stay_frozen():
    model = make_model().learn(32)
    model.policy.actor.requires_grad_(False)
    actor, critic = weights(model.policy.actor), weights(model.policy.critic)
    model.learn(32)
    np.testing.assert_array_equal(weights(model.policy.actor), actor)
    assert not np.array_equal(weights(model.policy.critic), critic)


def test_a_compiled_updater_serves_the_next_run():
    model = make_model().learn(32)
    updater = model._updater
    assert_trains(model, lambda: model.learn(32))
    assert model._updater is updater


@pytest.mark.parametrize(
    "change",
    [
        lambda layers, last: layers.__setitem__(last, nn.Tanh()),
        lambda layers, last: layers.__setitem__(last, nn.Hardswish()),
        lambda layers, last: setattr(layers[last], "negative_slope", 0.5),
    ],
    ids=["compiled", "not compiled", "an option"],
)
def test_a_layer_changed_between_runs_is_honoured(change):
    results = []
    for backend in ("auto", "autograd"):
        model = make_model(backend=backend, policy_kwargs={"activation_fn": nn.LeakyReLU}).learn(24)
        layers = model.policy.critic.layers
        change(layers, len(layers) - 2)
        results.append(weights(model.learn(32).policy))
    np.testing.assert_allclose(*results, atol=1e-4)


@pytest.mark.parametrize(
    "register",
    [
        lambda critic, hook: critic.layers[0].register_forward_hook(hook),
        lambda critic, hook: critic.layers[-1].register_full_backward_pre_hook(hook),
        lambda critic, hook: critic.layers[0].weight.register_hook(hook),
        lambda critic, hook: critic.layers[0].weight.register_post_accumulate_grad_hook(hook),
        lambda critic, hook: critic.optimizer.register_step_pre_hook(hook),
    ],
    ids=["forward", "backward_pre", "weight", "accumulated", "optimizer"],
)
def test_hooks_are_called(register):
    model, calls = make_model(), []
    register(model.policy.critic, lambda *_: calls.append(1))
    model.learn(24)
    assert calls


@pytest.mark.parametrize(("backend", "words"), [("auto", "compiled"), ("autograd", "autograd")])
def test_verbose_says_which_path_runs(capsys, backend, words):
    make_model(backend=backend, verbose=1).learn(24)
    assert words in capsys.readouterr().out


@pytest.mark.parametrize("policy", ["MlpPolicy", "TabularPolicy"])
def test_torch_compile_changes_no_update(policy):
    expected = weights(make_model(policy=policy, backend="autograd").learn(32).policy)
    model = make_model(policy=policy)
    model.policy = th.compile(model.policy, backend="eager")
    np.testing.assert_allclose(weights(model.learn(32).policy), expected, atol=1e-4)
