"""Every way to act gives torch's actions: NumPy's views, traces and exports."""

import copy

import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.utils import ConstantSchedule
from torch import nn

from sb3_vac.inputs.spaces import map_observations
from sb3_vac.policies import MlpPolicy, MultiInputPolicy, TabularPolicy
from tests.helpers import CHOICES, STATES, TORQUES, VECTOR, randomize

GRID = spaces.MultiDiscrete([3, 4], start=[1, -2])


def prepared(policy_class, space, actions, **kwargs):
    policy = policy_class(space, actions, ConstantSchedule(0), **kwargs)
    randomize(policy)
    space.seed(0)
    observations = map_observations(lambda *rows: np.array(rows), *(space.sample() for _ in range(30)))
    if policy.normalizer is not None:
        policy.normalizer.update(observations)
    return policy, observations


def assert_acts_as_torch(policy, observations):
    for deterministic in (True, False):
        both = []
        for predict in (type(policy).predict, BasePolicy.predict):
            th.manual_seed(0)
            both.append(predict(policy, observations, deterministic=deterministic)[0])
        assert both[0].shape == both[1].shape
        if deterministic or not policy.actions.discrete:  # discrete draws use the seed in two ways
            np.testing.assert_allclose(*both, atol=1e-3)


@pytest.mark.parametrize(
    ("policy_class", "space", "actions", "kwargs"),
    [
        (MlpPolicy, VECTOR, spaces.Discrete(3, start=5), {"net_arch": [5, 4]}),
        (MlpPolicy, GRID, TORQUES, {"net_arch": [5], "activation_fn": nn.Tanh}),
        (MultiInputPolicy, spaces.Dict(a=VECTOR, b=STATES), GRID, {"net_arch": []}),
        (TabularPolicy, GRID, spaces.MultiBinary(2), {}),
    ],
)
def test_numpy_acts_as_torch_does(policy_class, space, actions, kwargs):
    policy, observations = prepared(policy_class, space, actions, **kwargs)
    assert policy._numpy_actor() is not None
    assert_acts_as_torch(policy, observations)
    assert_acts_as_torch(policy, map_observations(lambda part: part[0], observations))


@pytest.mark.parametrize(
    "kwargs",
    [{}, {"actor_layer_norm": True, "constant_input": True}, {"net_arch": []}, {"activation_fn": nn.Tanh}],
)
def test_the_actor_for_single_rows_acts_as_torch_does_and_follows_the_weights(kwargs):
    policy, observations = prepared(MlpPolicy, VECTOR, TORQUES, **{"net_arch": [19, 5]} | kwargs)
    actor = policy.fastest_actor(one_row=True)
    for seed in (1, 2):
        randomize(policy, seed)
        rows = np.concatenate([actor(row[None]) for row in observations])
        np.testing.assert_allclose(rows, policy._torch_actor(observations), rtol=1e-4, atol=1e-4)


CHANGES = {
    "in place": lambda policy: randomize(policy, 1),
    "new memory": lambda policy: policy.load_from_vector(-policy.parameters_to_vector()),
    "new weight": lambda policy: setattr(policy.actor.layers[0], "bias", nn.Parameter(th.ones(5))),
    "new activation": lambda policy: policy.actor.layers.__setitem__(1, nn.Sigmoid()),
    "new actor": lambda policy: setattr(policy, "actor", MlpPolicy(VECTOR, TORQUES, float, [2]).actor),
    "hook": lambda policy: policy.actor.register_forward_hook(lambda *args: -args[2]),
    "extractor hook": lambda policy: policy.critic.features_extractor.register_forward_hook(lambda *a: -a[2]),
    "parametrisation": lambda policy: nn.utils.parametrizations.spectral_norm(policy.actor.layers[0]).eval(),
    "moments": lambda policy: policy.normalizer.update(np.full((99, 3), 5)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_predict_follows_any_change_to_the_policy_and_none_to_its_original(change):
    original, observations = prepared(MlpPolicy, VECTOR, TORQUES, net_arch=[5])
    before = original.predict(observations, deterministic=True)[0]
    policy = copy.deepcopy(original)
    policy.predict(observations)
    CHANGES[change](policy)
    assert not np.allclose(policy.predict(observations, deterministic=True)[0], before)
    assert_acts_as_torch(policy, observations)
    np.testing.assert_array_equal(original.predict(observations, deterministic=True)[0], before)


def test_a_subclass_keeps_its_say():
    class Stubborn(MlpPolicy):
        def _predict(self, observation, deterministic=False):
            return th.full((len(observation),), 2)

    policy, observations = prepared(Stubborn, VECTOR, CHOICES)
    assert set(policy.predict(observations)[0]) == {2}


class Greedy(nn.Module):
    def __init__(self, policy):
        super().__init__()
        self.policy = policy

    def forward(self, observations):
        return self.policy(observations, deterministic=True)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("policy_class", "space"),
    [
        (TabularPolicy, GRID),
        (MlpPolicy, spaces.Discrete(5, start=2)),
        (MlpPolicy, spaces.Discrete(2000)),
        (MlpPolicy, spaces.Box(1e12, 1e12 + 1, (2,), np.float64)),
    ],
)
def test_a_trace_and_an_export_read_their_observations_at_any_batch_size(policy_class, space):
    policy, observations = prepared(policy_class, space, spaces.Discrete(9))
    actions = policy.predict(observations, deterministic=True)[0].tolist()
    assert len(set(actions)) > 1
    module, inputs = Greedy(policy), th.tensor(observations)
    exported = th.export.export(module, (inputs[:2],), dynamic_shapes=({0: th.export.Dim("n")},))
    for recorded in (th.jit.trace(module, inputs[:1]), exported.module()):
        assert recorded(inputs).ravel().tolist() == actions


def test_a_large_batch_gets_the_actions_of_its_rows():
    policy, observations = prepared(MlpPolicy, VECTOR, TORQUES, net_arch=[5])
    assert_acts_as_torch(policy, np.tile(observations, (70, 1)))


@pytest.mark.parametrize("rows", [1, 90])
def test_the_boxes_of_a_dict_are_scaled_together_as_each_is_alone(rows):
    space = spaces.Dict(a=VECTOR, b=spaces.Box(-50, 90, (2, 2)), c=spaces.Box(0, 9, (1,), np.uint8))
    policy, observations = prepared(MultiInputPolicy, space, TORQUES, net_arch=[5])
    batch = map_observations(lambda part: np.resize(part, (rows, *part.shape[1:])), observations)
    for _ in range(2):
        expected = policy.critic_features(policy.obs_to_tensor(batch)[0])
        np.testing.assert_allclose(policy.encode(batch), expected, atol=1e-5)
        policy.normalizer.update(map_observations(lambda part: part // 2, observations))
