"""What was given stays apart from the defaults, and an assignment is honoured or refused."""

import inspect
import io

import numpy as np
import pytest
from stable_baselines3.common.buffers import NStepReplayBuffer, ReplayBuffer

from sb3_vac import NPG, VAC, DiscreteSAC
from tests.helpers import EachStep, MaskedEnv, RandomEnv, collect, make_model, small_settings, weights

every_algorithm = pytest.mark.parametrize("algorithm", [VAC, DiscreteSAC, NPG])


def build(algorithm, **kwargs):
    return algorithm("MlpPolicy", RandomEnv(), buffer_size=50, **kwargs)


def reloaded(model, **kwargs):
    file = io.BytesIO()
    model.save(file)
    return type(model).load(file, **kwargs)


@every_algorithm
def test_every_argument_is_a_declared_setting(algorithm):
    others = {"policy", "env", "stats_window_size", "tensorboard_log", "verbose", "_init_setup_model"}
    assert inspect.signature(algorithm).parameters.keys() - others <= algorithm._declared.keys()


@every_algorithm
@pytest.mark.parametrize(
    "change", [{"behavior": "uniform"}, {"train_freq": 2}, {"replay_buffer_class": ReplayBuffer}]
)
def test_load_resolves_as_the_constructor_does(algorithm, change):
    loaded = reloaded(reloaded(build(algorithm, batch_size=5)), **change)
    assert repr(loaded.settings.resolved) == repr(build(algorithm, batch_size=5, **change).settings.resolved)


def test_what_was_given_survives_a_load_even_if_it_equals_the_default():
    steps = build(VAC).n_steps
    loaded = reloaded(build(VAC, n_steps=steps), behavior="uniform")
    assert loaded.n_steps == steps > 1
    assert loaded.settings.is_given("n_steps") and not loaded.settings.is_given("batch_size")
    assert reloaded(loaded, n_steps=None).n_steps == 1


def test_custom_objects_replace_a_default_too():
    assert reloaded(build(VAC), custom_objects={"learning_rate": 0.25}).lr_schedule(1) == 0.25


def test_load_says_when_it_does_not_know_a_setting():
    with pytest.warns(UserWarning, match="learnig_rate is not a setting"):
        reloaded(build(VAC), learnig_rate=0.1)
    with pytest.raises(ValueError, match="no setting second_sample"):
        reloaded(build(DiscreteSAC), second_sample="bff")


@every_algorithm
def test_an_assigned_learning_rate_takes_effect_and_is_saved(algorithm):
    model = algorithm("MlpPolicy", RandomEnv(), **small_settings(actor_learning_rate=0.0)).learn(20)
    model.learning_rate = 0.0
    before = weights(model.policy.critic)
    np.testing.assert_allclose(weights(model.learn(24).policy.critic), before, atol=1e-6)
    assert reloaded(model).learning_rate == 0


def test_assignments_reach_the_buffer_and_the_backend_in_mid_run():
    def change(model):
        if model.num_timesteps == 22:
            model.n_steps, model.second_sample, model.backend = 5, "bff", "autograd"

    model = make_model().learn(28, EachStep(change))
    assert (model.replay_buffer.n_steps, model.replay_buffer.rule) == (5, "bff")
    assert type(model._updater).__name__ == "AutogradUpdater"
    model = make_model(replay_buffer_class=NStepReplayBuffer, n_steps=2)
    model.n_steps, model.gamma = 4, 0.5
    assert (model.replay_buffer.n_steps, model.replay_buffer.gamma) == (4, 0.5)


def test_defaults_follow_an_assignment_but_its_partner_stands():
    model = build(VAC)
    frequency = model.train_freq
    model.behavior, model.gradient_steps = "uniform", 7
    assert (model.n_steps, model.exploration_eps, model.train_freq) == (1, 0, frequency)


def test_an_empty_buffer_is_built_anew():
    model = make_model()
    model.buffer_size = 30
    assert model.replay_buffer.buffer_size == 30


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("gamma", 2, "0 to 1"),
        ("residual_mode", "flop", "'flip'"),
        ("v_baseline", True, "formulation='v'"),
        ("second_sample", "bff", "masks"),
        ("buffer_size", 5, "holds transitions"),
        ("policy_kwargs", {"net_arch": [3]}, "new model"),
        ("formulation", "v", "new model"),
    ],
)
def test_a_refused_assignment_changes_nothing(name, value, message):
    model = collect(make_model(MaskedEnv()), 8)
    settings = model.settings
    with pytest.raises(ValueError, match=message):
        setattr(model, name, value)
    assert model.settings is settings and getattr(model, name) == settings.resolved[name]
    assert model.replay_buffer.size() == 8


def test_other_defaults_yield_to_the_user_and_are_never_saved():
    model = build(VAC, batch_size=5)
    steps = model.n_steps
    with model._other_defaults(batch_size=99, n_steps=11, ent_coef=0.5):
        assert (model.batch_size, model.replay_buffer.n_steps, model.ent_coef) == (5, 11, 0.5)
        loaded = reloaded(model)
    for each in (model, loaded):
        assert (each.replay_buffer.n_steps, each.ent_coef) == (steps, "auto")


def test_a_policy_subclass_may_fix_its_own_arguments():
    class Narrow(VAC.policy_aliases["MlpPolicy"]):
        def __init__(self, observation_space, action_space, lr_schedule):
            super().__init__(observation_space, action_space, lr_schedule, net_arch=[2])

    assert VAC(Narrow, RandomEnv(), buffer_size=9).policy.net_arch == [2]
