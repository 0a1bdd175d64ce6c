"""VAC among SB3's tools."""

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.buffers import NStepReplayBuffer, ReplayBuffer
from stable_baselines3.common.callbacks import CheckpointCallback, EvalCallback, StopTrainingOnMaxEpisodes
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.envs import BitFlippingEnv
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.utils import ConstantSchedule, LinearSchedule
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from sb3_vac import VAC, BFFReplayBuffer
from sb3_vac.inputs.spaces import arrays
from tests.helpers import (
    STATES,
    TORQUES,
    VECTOR,
    EachStep,
    RandomEnv,
    assert_same_state,
    assert_trains,
    both_backends,
    collect,
    learned,
    make_model,
    randomize,
    weights,
)

METRICS = ("objective", "mean_residual", "negative_residual_share", "entropy", "mean_q", "beta", "ent_coef")


class Standstill(RandomEnv):
    """Always the same state, so that comparing states cannot reveal a reset."""

    def __init__(self):
        super().__init__(length=10**6)

    def observe(self):
        return np.zeros(3, np.float32)


def test_one_line_with_an_env_id():
    model = VAC("MlpPolicy", "CartPole-v1", seed=0)
    assert_trains(model, lambda: model.learn(model.learning_starts + 64))
    assert isinstance(model.replay_buffer, BFFReplayBuffer)
    assert evaluate_policy(model, model.get_env(), n_eval_episodes=1)[0] >= 8


def test_subprocess_envs_give_the_same_run_as_in_process_ones():
    states = []
    for kind, options in ((DummyVecEnv, {}), (SubprocVecEnv, {"start_method": "fork"})):
        env = make_vec_env(
            lambda: gym.make("vac/Circle-v0", n=5), 2, vec_env_cls=kind, vec_env_kwargs=options
        )
        model = make_model(env, second_sample="bff").learn(64)
        env.close()
        assert model.replay_buffer.periodic is True
        states.append(learned(model))
    assert_same_state(*states)


@both_backends
@pytest.mark.parametrize(
    ("policy", "env_id"),
    [("MlpPolicy", "CartPole-v1"), ("MlpPolicy", "Pendulum-v1"), ("TabularPolicy", "FrozenLake-v1")],
)
def test_the_seed_decides_the_run(policy, env_id, backend):
    first, again, other = (make_model(env_id, policy, seed=s, backend=backend).learn(48) for s in (1, 1, 2))
    assert_same_state(learned(first), learned(again))
    assert not np.array_equal(weights(first.policy), weights(other.policy))


@pytest.mark.parametrize(
    ("policy", "space", "options"),
    [
        ("MlpPolicy", VECTOR, {}),
        ("MlpPolicy", spaces.Box(0, 3, (2,), np.int64), {}),
        ("MultiInputPolicy", spaces.Dict(a=VECTOR, b=STATES), {"norm_obs_keys": ["a"]}),
        ("TabularPolicy", STATES, {"norm_obs": False}),
    ],
)
def test_vec_normalize(policy, space, options):
    env = VecNormalize(make_vec_env(lambda: RandomEnv(space), 2), **options)
    model = make_model(env, policy, second_sample="bff")
    assert_trains(model, lambda: model.learn(80))
    plain = collect(make_model(make_vec_env(lambda: RandomEnv(space), 2), policy), 80).replay_buffer
    buffer = model.replay_buffer
    np.testing.assert_equal(buffer.observations, plain.observations)
    np.testing.assert_array_equal(buffer.rewards, plain.rewards)
    for found, raw in zip(arrays(buffer.next_observations), arrays(plain.next_observations), strict=True):
        np.testing.assert_allclose(found, raw, atol=1e-5)
    np.testing.assert_array_equal(buffer.continues(), plain.continues())


def test_the_buffer_holds_final_observations_and_how_episodes_ended():
    class Counter(RandomEnv):
        def observe(self):
            return self.steps

    buffer = collect(make_model(Counter(STATES, length=2)), 4).replay_buffer
    assert buffer.next_observations[:4].ravel().tolist() == [1, 2, 1, 2]
    assert buffer.dones[:4].ravel().tolist() == [0, 1, 0, 1]
    assert buffer.timeouts[:4].ravel().tolist() == [0, 0, 0, 1]


@pytest.mark.parametrize("between", ["nothing", "reset", "set_env", "reload", "stop"])
def test_an_episode_goes_on_into_a_second_run_only_if_the_env_does(tmp_path, between):
    model = make_model(Standstill())
    model.learn(12 if between == "stop" else 8, EachStep(lambda model: model.num_timesteps < 9))
    if between == "set_env":
        model.set_env(Standstill())
    if between == "reload":
        model.save_replay_buffer(tmp_path / "buffer")
        model.load_replay_buffer(tmp_path / "buffer")
    model.learn(4, reset_num_timesteps=between == "reset")
    expected = [True] * 7 + [between == "nothing"] + [True] * 3 + [False]
    assert model.replay_buffer.continues()[:12, 0].tolist() == expected


def test_users_can_declare_periodic_observations():
    class Angles(RandomEnv):
        periodic_observations = np.array([True, False, False])

    assert make_model(Angles()).replay_buffer.periodic.tolist() == [True, False, False]
    assert (
        make_model(Angles(), replay_buffer_kwargs={"periodic": True}).learn(24).replay_buffer.periodic is True
    )


def test_a_wrapper_that_changes_periodic_observations_is_no_obstacle_when_nothing_is_borrowed():
    class Angles(RandomEnv):
        periodic_observations = np.array([True, False, False])

    circle = gym.wrappers.FlattenObservation(gym.make("vac/Circle-v0", n=5))
    for env in (gym.wrappers.NormalizeObservation(circle), VecFrameStack(DummyVecEnv([Angles]), 2)):
        model = make_model(env, second_sample="same")
        assert_trains(model, lambda model=model: model.learn(24))


def test_a_new_env_brings_its_own_periodicity():
    model = make_model(gym.make("vac/Circle-v0", n=5), second_sample="bff")
    model.set_env(RandomEnv(STATES, spaces.Discrete(2)))
    assert model.learn(4).replay_buffer.periodic is False


@both_backends
def test_eval_and_checkpoint_callbacks(tmp_path, backend):
    model = make_model(VecNormalize(make_vec_env(RandomEnv)), backend=backend)
    evaluation = EvalCallback(
        VecNormalize(make_vec_env(RandomEnv), training=False),
        n_eval_episodes=1,
        eval_freq=20,
        best_model_save_path=tmp_path,
        log_path=tmp_path,
    )
    model.learn(40, [evaluation, CheckpointCallback(40, tmp_path, "run", True, True)])
    assert evaluation.evaluations_timesteps == [20, 40]
    assert VAC.load(tmp_path / "best_model").num_timesteps in (20, 40)

    env = VecNormalize.load(tmp_path / "run_vecnormalize_40_steps.pkl", make_vec_env(RandomEnv))
    resumed = VAC.load(tmp_path / "run_40_steps", env)
    resumed.load_replay_buffer(tmp_path / "run_replay_buffer_40_steps")
    assert_trains(resumed, lambda: resumed.learn(8, reset_num_timesteps=False))
    assert (resumed.num_timesteps, resumed.replay_buffer.size()) == (48, 47)


def test_a_callback_can_stop_training():
    assert make_model().learn(1000, StopTrainingOnMaxEpisodes(3)).num_timesteps == 21


def test_a_callback_can_change_gamma():
    model = make_model(n_steps=1).learn(24, EachStep(lambda model: setattr(model, "gamma", 0.5)))
    (batch,) = model._sample_batches(1, 16)
    assert batch.discounts.max() == 0.5


def test_tensorboard_and_progress_bar(tmp_path, capsys):
    make_model(tensorboard_log=str(tmp_path)).learn(40, log_interval=1, progress_bar=True)
    events = EventAccumulator(str(tmp_path / "VAC_1")).Reload()
    for name in (*METRICS, "fallback_share", "learning_rate"):
        assert np.isfinite(events.Scalars(f"train/{name}")[-1].value)
    assert "40/40" in capsys.readouterr().out


@both_backends
def test_logged_metrics_by_hand(backend):
    env = RandomEnv(spaces.Discrete(1), spaces.Discrete(2), length=4)
    options = {"beta": 2.0, "ent_coef": 0.5, "gamma": 0.5, "n_steps": 1, "second_sample": "bff"}
    model = make_model(
        env, "TabularPolicy", backend=backend, replay_buffer_kwargs={"sequential": True}, **options
    )
    collect(model, 8).policy.critic.table.data[:] = 1.0
    model.train(1, 8)
    alive = np.arange(8) != 3
    residuals = 1 - model.replay_buffer.rewards[:8, 0] - 0.5 * alive * (1 + 0.5 * np.log(2))
    expected = (
        np.mean(residuals**2) - 1,
        residuals.mean(),
        np.mean(residuals < 0),
        np.log(2),
        1,
        2,
        0.5,
        0.25,
    )
    logged = [model.logger.name_to_value[f"train/{name}"] for name in (*METRICS, "fallback_share")]
    assert logged == pytest.approx(expected, abs=1e-5)


@both_backends
@pytest.mark.parametrize("name", ["learning_rate", "actor_learning_rate", "beta", "ent_coef"])
def test_schedules(name, backend):
    model = make_model(backend=backend, **{name: LinearSchedule(0.03, 0.01, 1.0)})
    seen = {}
    model.learn(
        40, EachStep(lambda m: seen.update({m.num_timesteps: m.logger.name_to_value[f"train/{name}"]}))
    )
    assert (seen[21], model.logger.name_to_value[f"train/{name}"]) == pytest.approx((0.02, 0.01))


def test_a_schedule_that_ends_at_zero_survives_the_last_rollout():
    model = make_model(learning_rate=lambda left: 1e-3 * left, beta=lambda left: 100 * left)
    assert_trains(model, lambda: model.learn(30))


@both_backends
def test_each_head_has_its_own_learning_rate(backend):
    model = make_model(backend=backend, actor_learning_rate=0.0)
    actor, critic = weights(model.policy.actor), weights(model.policy.critic)
    model.learn(32)
    np.testing.assert_allclose(weights(model.policy.actor), actor, atol=1e-6)  # rescaling rounds
    assert not np.allclose(weights(model.policy.critic), critic, atol=1e-4)


def test_replacing_lr_schedule_changes_the_rate_as_in_sb3():
    model = make_model()
    model.lr_schedule = ConstantSchedule(0.0)
    before = weights(model.policy)
    np.testing.assert_allclose(weights(model.learn(32).policy), before, atol=1e-6)


@pytest.mark.parametrize(
    ("n_envs", "train_freq", "gradient_steps", "updates"),
    [(1, 4, 3, 18), (1, 4, 0, 0), (2, 4, -1, 24), (1, (1, "episode"), -1, 28), (1, [2, "episode"], 1, 2)],
)
def test_number_of_updates(n_envs, train_freq, gradient_steps, updates):
    env = make_vec_env(RandomEnv, n_envs)
    model = make_model(env, train_freq=train_freq, gradient_steps=gradient_steps).learn(40)
    assert model._n_updates == updates


def test_many_minibatches_are_drawn_in_pieces():
    model = collect(make_model(RandomEnv(spaces.Box(-1, 1, (12_000,))), buffer_size=8), 8)
    model.train(5, 16)
    assert model._n_updates == model.policy.actor.optimizer.state_dict()["state"][0]["step"] == 5


def test_the_users_dicts_are_left_alone():
    policy_kwargs, buffer_kwargs = {"net_arch": [4]}, {"periodic": True}
    VAC(
        "MlpPolicy",
        RandomEnv(),
        buffer_size=9,
        policy_kwargs=policy_kwargs,
        replay_buffer_kwargs=buffer_kwargs,
    )
    assert (policy_kwargs, buffer_kwargs) == ({"net_arch": [4]}, {"periodic": True})


def test_set_parameters_from_a_dict_a_part_and_a_file(tmp_path):
    source, target = make_model().learn(32), make_model(seed=1)
    parameters = source.get_parameters()
    with pytest.raises(ValueError, match="do not match"):
        target.set_parameters({"policy": parameters["policy"]})
    target.set_parameters({"policy": parameters["policy"]}, exact_match=False)
    np.testing.assert_array_equal(weights(target.policy), weights(source.policy))
    randomize(target.policy)
    source.save(tmp_path / "model")
    target.set_parameters(str(tmp_path / "model"))
    assert_same_state(learned(source), learned(target))


def test_every_tensor_of_the_state_dict_can_be_replaced_by_noise():
    model = make_model().learn(24)
    th.manual_seed(0)
    model.policy.load_state_dict({name: th.rand_like(t) for name, t in model.policy.state_dict().items()})
    assert_trains(model, lambda: model.learn(24))


@both_backends
@pytest.mark.parametrize("actions", [spaces.Discrete(3, start=2), TORQUES])
@pytest.mark.parametrize(
    "options",
    [
        {"replay_buffer_class": ReplayBuffer},
        {"replay_buffer_class": NStepReplayBuffer, "n_steps": 3},
        {
            "replay_buffer_class": ReplayBuffer,
            "optimize_memory_usage": True,
            "replay_buffer_kwargs": {"handle_timeout_termination": False},
        },
    ],
)
def test_sb3s_own_buffers(options, actions, backend):
    model = make_model(RandomEnv(action_space=actions), backend=backend, **options)
    assert_trains(model, lambda: model.learn(32))
    assert type(model.replay_buffer) is options["replay_buffer_class"]
    assert getattr(model.replay_buffer, "n_steps", 1) == options.get("n_steps", 1)


def test_a_subclass_of_the_buffer_that_samples_its_own_way_is_refused():
    class Sampling(BFFReplayBuffer):
        def sample(self, batch_size, env=None):
            return super().sample(batch_size, env)

    with pytest.raises(ValueError, match="overrides sample"):
        make_model(replay_buffer_class=Sampling)


def her_model(continuous=False, **kwargs):
    env = Monitor(BitFlippingEnv(4, continuous=continuous, max_steps=4))
    return make_model(env, "MultiInputPolicy", replay_buffer_class=HerReplayBuffer, **kwargs)


@pytest.mark.parametrize("continuous", [False, True])
def test_her_trains_saves_and_goes_on(tmp_path, continuous):
    model = her_model(continuous, replay_buffer_kwargs={"goal_selection_strategy": "final"})
    assert_trains(model, lambda: model.learn(32))
    model.save(tmp_path / "model")
    model.save_replay_buffer(tmp_path / "buffer")
    observation = model.env.reset()
    np.testing.assert_array_equal(
        VAC.load(tmp_path / "model").predict(observation, deterministic=True)[0],
        model.predict(observation, deterministic=True)[0],
    )
    loaded = VAC.load(tmp_path / "model", model.env)
    loaded.load_replay_buffer(tmp_path / "buffer", truncate_last_traj=False)
    assert_trains(loaded, lambda: loaded.learn(8, reset_num_timesteps=False))
    assert loaded.replay_buffer.size() == 40


def test_every_her_minibatch_mixes_real_and_relabelled_goals():
    model = collect(her_model(), 200)
    model.replay_buffer.rewards[:] = 7  # relabelling recomputes the reward, so this marks the real rows
    shares = [
        np.mean(part.rewards == 7) for batch in model._sample_batches(5, 100) for part in batch.split(100)
    ]
    assert shares == pytest.approx([0.2] * 5, abs=0.15)
