import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from sb3_vac import VAC
from sb3_vac.policies import MlpPolicy
from sb3_vac.policies.normalization import Normalizer
from tests.helpers import make_model


def spread_of(values, at_once):
    normalizer = Normalizer({None: spaces.Box(-np.inf, np.inf, (1,))})
    if at_once:
        normalizer.update(values[:, None])
    for value in () if at_once else values:
        normalizer.observe(np.array([[value]]), 1)
    return 1 / normalizer.by_key[None].scale.item()


@pytest.mark.parametrize("at_once", [False, True])
@pytest.mark.parametrize("where", [[0], [50], [1500], range(7, 3000, 100)])
@pytest.mark.parametrize("wild", [9999, -1e30])
def test_wild_readings_do_not_set_the_scale(where, wild, at_once):
    values = np.random.default_rng(0).normal(5, 2, 3000)
    values[list(where)] = wild
    assert spread_of(values, at_once) == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("at_once", [False, True])
def test_large_values_that_are_common_or_come_to_stay_do(at_once):
    rng = np.random.default_rng(0)
    common = rng.normal(size=3000) * np.where(rng.random(3000) < 0.2, 1, 1e-4)
    staying = rng.normal(size=3000) * np.where(np.arange(3000) > 1000, 1, 1e-4)
    for values in (common, staying):
        assert spread_of(values, at_once) == pytest.approx(values.std(), rel=0.2)


class Noting(BaseFeaturesExtractor):
    def __init__(self, space):
        super().__init__(space, 3)

    def forward(self, rows):
        return rows


@pytest.mark.parametrize("asked", [{}, {"normalize_observations": True}])
def test_an_own_extractor_gets_raw_observations_unless_asked(asked, tmp_path):
    model = make_model(policy_kwargs={"features_extractor_class": Noting} | asked, backend="autograd").learn(
        50
    )
    model.save(tmp_path / "model")
    for policy in (model.policy, VAC.load(tmp_path / "model").policy):
        assert th.equal(policy.critic_features(th.ones(1, 3)), th.ones(1, 3)) != bool(asked)


PLAIN = {"constant_input": False, "actor_layer_norm": False}


def test_weights_trained_on_normalised_observations_bring_their_moments():
    model = make_model(
        policy_kwargs={"features_extractor_class": Noting, "normalize_observations": True, "net_arch": [8]}
        | PLAIN,
        backend="autograd",
    )
    trained = model.learn(50).policy
    fresh = MlpPolicy(
        model.observation_space, model.action_space, lambda _: 0, [8], features_extractor_class=Noting
    )
    fresh.load_state_dict(trained.state_dict())
    assert th.equal(fresh.critic_features(th.ones(1, 3)), trained.critic_features(th.ones(1, 3)))


def test_a_parameter_vector_brings_its_moments_or_is_refused():
    source, copy = make_model().learn(50).policy, make_model().policy
    with pytest.raises(ValueError, match="load_state_dict"):
        copy.load_from_vector(np.array(source.parameters_to_vector()))
    copy.load_from_vector(source.parameters_to_vector())
    assert th.equal(copy.critic_features(th.ones(1, 3)), source.critic_features(th.ones(1, 3)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_minibatch_is_scaled_as_its_single_rows_are(dtype):
    rows = np.random.default_rng(0).normal(100, [1e-2, 1, 0], (200, 3)).astype(dtype)
    normalizer = Normalizer({None: spaces.Box(-np.inf, np.inf, (3,), dtype)})
    normalizer.update(rows)
    rows[:2] = [[1e6], [-1e6]]
    scaler = normalizer.by_key[None]
    singly = np.concatenate([scaler.transform(row[None]) for row in rows])
    np.testing.assert_allclose(scaler.transform(rows), singly, rtol=1e-6)
    assert singly[:2].tolist() == [[10, 10, 0], [-10, -10, 0]]
