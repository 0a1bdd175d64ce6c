"""Action masks, by sb3-contrib's convention. `MaskedEnv` itself refuses a masked action."""

import numpy as np
import pytest
from gymnasium import spaces
from sb3_contrib.common.envs import (
    InvalidActionEnvDiscrete,
    InvalidActionEnvMultiBinary,
    InvalidActionEnvMultiDiscrete,
)
from sb3_contrib.common.maskable.callbacks import MaskableEvalCallback
from sb3_contrib.common.maskable.evaluation import evaluate_policy
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import SubprocVecEnv

from tests.helpers import (
    CHOICES,
    IMAGE,
    SMALL_CNN,
    STATES,
    TORQUES,
    VECTOR,
    MaskedEnv,
    RandomEnv,
    assert_trains,
    both_backends,
    collect,
    make_model,
    randomize,
)

ACTIONS = [spaces.Discrete(4, start=2), spaces.MultiDiscrete([3, 2, 5]), spaces.MultiBinary(2)]


@pytest.mark.parametrize("actions", ACTIONS, ids=str)
@pytest.mark.parametrize(
    "options",
    [
        {"exploration_eps": 0.0},
        {"exploration_eps": 0.5, "exploration_repeat": 4, "backend": "autograd"},
        {"behavior": "uniform", "policy": "TabularPolicy"},
        {"formulation": "v"},
    ],
)
def test_a_masked_action_is_never_taken(actions, options):
    env = make_vec_env(lambda: MaskedEnv(STATES, actions), 2)
    model = make_model(env, **options)
    assert_trains(model, lambda: model.learn(64).learn(16))
    for deterministic in (True, False):
        evaluate_policy(model, env, n_eval_episodes=2, deterministic=deterministic)


@pytest.mark.parametrize(
    ("policy", "space", "options"),
    [
        ("CnnPolicy", IMAGE, {"batch_size": 4, "policy_kwargs": SMALL_CNN}),
        ("MultiInputPolicy", spaces.Dict(a=VECTOR), {}),
        ("MlpPolicy", VECTOR, {"formulation": "v"}),
    ],
)
def test_masks_with_other_observations(policy, space, options):
    model = make_model(MaskedEnv(space), policy, **options)
    assert_trains(model, lambda: model.learn(24))


def test_masks_from_subprocesses():
    env = make_vec_env(MaskedEnv, 2, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "fork"})
    model = make_model(env)
    assert_trains(model, lambda: model.learn(32))
    env.close()


@pytest.mark.parametrize("rule", ["same", "revisit"])
@pytest.mark.parametrize("n_steps", [1, 3])
def test_every_sampled_state_has_its_own_mask(rule, n_steps):
    env = make_vec_env(lambda: MaskedEnv(length=3), 2)
    model = collect(make_model(env, second_sample=rule, n_steps=n_steps, buffer_size=100), 160)
    table, (batch,) = env.get_attr("table")[0], model._sample_batches(1, 1000)
    second = batch.next_observations if rule == "same" else batch.second_observations
    for states, masks, live in (
        (batch.observations, batch.masks, slice(None)),
        (batch.next_observations, batch.next_masks, batch.discounts > 0),
        (second, batch.second_masks, batch.second_discounts > 0),
    ):
        assert len(masks[live]) > 100
        np.testing.assert_array_equal(masks[live], table[states[live, 0]])


@both_backends
@pytest.mark.parametrize("actor_update", ["gradient", "natural"])
def test_a_masked_action_enters_no_target_entropy_or_loss(actor_update, backend):
    results = []
    for poison in (0.0, 1e4):
        env = MaskedEnv()
        model = collect(make_model(env, "TabularPolicy", backend=backend, actor_update=actor_update), 64)
        randomize(model.policy)
        tables = [head.table.detach().numpy() for head in (model.policy.critic, model.policy.actor)]
        for table in tables:
            table[~env.table] = poison
        model.train(4, 16)
        assert all((table[~env.table] == poison).all() for table in tables)
        results.append(([table[env.table].tolist() for table in tables], dict(model.logger.name_to_value)))
    assert results[0] == results[1]


@both_backends
def test_a_thousand_actions(backend):
    model = make_model(InvalidActionEnvDiscrete(1000, n_invalid_actions=990), backend=backend, ent_coef=1.0)
    assert_trains(model, lambda: model.learn(32))
    assert 0 < model.logger.name_to_value["train/entropy"] <= np.log(10) + 1e-5


@pytest.mark.parametrize(
    "make",
    [
        lambda: InvalidActionEnvDiscrete(20, ep_length=10, n_invalid_actions=19),
        lambda: InvalidActionEnvMultiDiscrete([2, 3], ep_length=10, n_invalid_actions=3),
        lambda: InvalidActionEnvMultiBinary(3, ep_length=10, n_invalid_actions=3),
    ],
)
def test_sb3_contribs_envs_evaluation_and_callback(make):
    model, callback = (
        make_model(make()),
        MaskableEvalCallback(Monitor(make()), n_eval_episodes=2, eval_freq=16),
    )
    model.learn(32, callback)
    assert callback.last_mean_reward == 10  # only the right action is valid
    assert evaluate_policy(model, Monitor(make()), n_eval_episodes=2, use_masking=False)[0] < 10


def test_action_masker_with_a_list_of_zeros_and_ones():
    env = RandomEnv()
    make_model(ActionMasker(env, lambda _: [1, 0, 1])).learn(48)
    assert set(np.ravel(env.actions)) == {0, 2}


def test_predict_with_masks():
    model = make_model(RandomEnv(VECTOR, spaces.Discrete(3, start=1)))
    model.policy.actor.layers[-1].bias.data[0] = 1e4
    batch = np.zeros((200, 3), np.float32)
    action = model.predict(batch[0], action_masks=np.array([False, False, True]))[0]
    assert action.shape == () and action == 3
    assert set(model.predict(batch, action_masks=[False, True, True])[0]) == {2, 3}
    assert model.predict(batch[:3], action_masks=np.eye(3), deterministic=True)[0].tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match="3 entries"):
        model.predict(batch[0], action_masks=[True, True])
    with pytest.raises(ValueError, match="no valid action"):
        model.predict(batch[0], action_masks=[False] * 3)


@pytest.mark.parametrize("step", [0, 3])
def test_a_live_state_with_no_valid_action_is_an_error(step):
    model = make_model(ActionMasker(RandomEnv(), lambda env: [env.steps != step] * 3))
    with pytest.raises(ValueError, match="no valid action"):
        model.learn(8)


def test_a_final_state_may_have_no_valid_action():
    model = make_model(ActionMasker(RandomEnv(), lambda env: [env.steps < env.length] * 3))
    assert_trains(model, lambda: model.learn(32))


def test_a_step_before_a_time_limit_is_learned_though_its_next_mask_is_unknown():
    class Truncated(MaskedEnv):
        def step(self, action):
            return *super().step(action)[:2], False, True, {}

    model = make_model(Truncated())
    assert_trains(model, lambda: model.learn(32))


@pytest.mark.parametrize("force_reset", [True, False])
def test_an_env_without_masks_can_follow_one_with(force_reset):
    model, env = make_model(MaskedEnv(), buffer_size=16).learn(24), RandomEnv(STATES)
    model.set_env(env, force_reset)
    model.env.reset()
    assert_trains(model, lambda: model.learn(24, reset_num_timesteps=False))
    assert model.replay_buffer.action_masks.all()


@pytest.mark.parametrize(
    ("actions", "options", "message"),
    [
        (CHOICES, {"second_sample": "bff"}, "'auto', 'same' and 'revisit'"),
        (CHOICES, {"second_sample": "bff_matched"}, "'auto', 'same' and 'revisit'"),
        (CHOICES, {"replay_buffer_class": ReplayBuffer}, "BFFReplayBuffer"),
        (TORQUES, {}, "discrete actions"),
    ],
)
def test_what_cannot_honour_masks_is_refused(actions, options, message):
    with pytest.raises(ValueError, match=message):
        make_model(ActionMasker(RandomEnv(VECTOR, actions), lambda _: [True] * 3), **options)
