"""Failed saves, interruptions, other people's envs and torch's conventions."""

import copy
import os
import sys
import threading

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3 import DQN
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv, VecFrameStack, VecNormalize

from sb3_vac import NPG, VAC, BFFReplayBuffer, DiscreteSAC
from tests.helpers import VECTOR, EachStep, RandomEnv, assert_trains, collect, make_model, small_settings

every_algorithm = pytest.mark.parametrize("algorithm", [VAC, DiscreteSAC, NPG])


def build(algorithm, env=None, **settings):
    return algorithm("MlpPolicy", RandomEnv() if env is None else env, **small_settings(**settings))


class Counter(RandomEnv):
    """Counts up by 1 a step, and by 100 at a reset."""

    def __init__(self, length=5):
        super().__init__(spaces.Box(0, 1e6, (1,)), length=length)

    def observe(self):
        return np.float32([100 * self.episodes + self.steps])


@every_algorithm
@pytest.mark.parametrize("method", ["save", "save_replay_buffer"])
def test_a_failed_save_spares_the_earlier_file(tmp_path, algorithm, method):
    model = build(algorithm)
    getattr(model, method)(tmp_path / "file")
    [path] = tmp_path.iterdir()
    before = path.read_bytes()
    model.lock = model.replay_buffer.lock = threading.Lock()
    with pytest.raises(TypeError):
        getattr(model, method)(tmp_path / "file")
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == before


@pytest.mark.skipif(os.name != "posix", reason="links and modes")
def test_saving_treats_paths_as_sb3_does(tmp_path):
    model, real, link = make_model(), tmp_path / "real.zip", tmp_path / "link.zip"
    real.touch()
    real.chmod(0o640)
    link.symlink_to(real)
    model.save(tmp_path / "link")
    assert link.is_symlink() and real.stat().st_mode & 0o777 == 0o640 and VAC.load(real).seed == 0
    with pytest.warns(UserWarning, match="Will create it"):
        model.save(tmp_path / "new.d" / "model.v1")
    with pytest.warns(UserWarning, match="is a folder"):
        model.save(tmp_path / "new.d")
    assert (tmp_path / "new.d" / "model.v1").is_file() and (tmp_path / "new.d_2").is_file()


def test_a_model_is_saved_after_its_workers_have_closed(tmp_path):
    model = make_model(SubprocVecEnv([RandomEnv], start_method="fork"))
    model.env.close()
    model.save(tmp_path / "model")
    assert VAC.load(tmp_path / "model").seed == 0


@pytest.mark.parametrize(
    ("saver", "loader", "words"),
    [(NPG, VAC, "NPG.load"), (VAC, DiscreteSAC, "VAC.load"), (DQN, DiscreteSAC, "class that saved")],
)
def test_the_wrong_class_names_the_right_one(tmp_path, saver, loader, words):
    build(saver).save(tmp_path / "model")
    with pytest.raises(ValueError, match=words):
        loader.load(tmp_path / "model")


@pytest.mark.parametrize("size", [6, 50])
def test_ctrl_c_at_any_line_of_add_leaves_only_real_steps(size):
    model = collect(make_model(Counter(1000), buffer_size=size), 8)
    model.gradient_steps, interruptions = 0, 0
    for line in range(1, 40):
        seen = []

        def interrupt(frame, event, _, line=line, seen=seen):
            if frame.f_code is not BFFReplayBuffer.add.__code__:
                return None
            seen.append(event)
            if len(seen) == line:
                raise KeyboardInterrupt
            return interrupt

        earlier = sys.gettrace()
        sys.settrace(interrupt)
        try:
            model.learn(4, reset_num_timesteps=False)
        except KeyboardInterrupt:
            interruptions += 1
        finally:
            sys.settrace(earlier)
        for steps in (0, 4):
            rows = model.learn(steps, reset_num_timesteps=False).replay_buffer.rows()
            (joined,) = rows.continues.nonzero()
            np.testing.assert_array_equal(rows.next_observations, rows.observations + 1)
            np.testing.assert_array_equal(rows.next_observations[joined], rows.observations[joined + 1])
    assert interruptions == 39


@every_algorithm
def test_an_env_that_seeds_numpy_does_not_repeat_the_exploration(algorithm):
    class Seeding(RandomEnv):
        def reset(self, **kwargs):
            np.random.seed(7)
            return super().reset(**kwargs)

    env = Seeding(length=10)
    collect(build(algorithm, env), 100)
    assert len(np.unique(np.reshape(env.actions, (10, 10)), axis=0)) == 10


@pytest.mark.parametrize("wrap", [lambda env: env, lambda env: VecNormalize(DummyVecEnv([lambda: env]))])
def test_evaluating_on_the_training_env_stores_only_real_steps(wrap):
    env = wrap(gym.wrappers.TimeLimit(Counter(1000), 50))
    model = make_model(env)
    with pytest.warns(UserWarning, match="training env"):
        model.learn(20, [EvalCallback(env, eval_freq=6, n_eval_episodes=1, verbose=0, warn=False)])
    evaluate_policy(model, model.get_env(), 1, warn=False)
    rows = model.learn(4, reset_num_timesteps=False).replay_buffer.rows()
    np.testing.assert_array_equal(rows.next_observations, rows.observations + 1)
    assert np.flatnonzero(~rows.continues).tolist() == [5, 11, 17, 19, 23]


@pytest.mark.parametrize("kind", [DummyVecEnv, lambda makers: SubprocVecEnv(makers, "fork")])
def test_a_last_observation_that_vec_normalize_clips_is_stored_raw(kind):
    model = collect(make_model(VecNormalize(kind([Counter]), clip_obs=0.1)), 12)
    model.env.close()
    assert model.replay_buffer.next_observations[[4, 9], 0, 0].tolist() == [105, 205]


def test_frames_are_stacked_around_vec_normalize_only_if_it_leaves_them_alone():
    def stacked(norm_obs):
        return make_model(VecFrameStack(VecNormalize(make_vec_env(RandomEnv), norm_obs=norm_obs), 2))

    assert stacked(False).learn(24)._n_updates == 2
    with pytest.raises(ValueError, match="Stack first"):
        stacked(True).learn(24)


def test_the_unit_of_normalised_rewards_is_saved(tmp_path):
    env = VecNormalize(make_vec_env(RandomEnv))
    make_model(env).learn(24).save(tmp_path / "model")
    assert VAC.load(tmp_path / "model").reward_unit == pytest.approx(env.ret_rms.var**0.5)


@pytest.mark.parametrize("answer", [NotImplementedError, None])
def test_a_simulator_with_no_envs_to_ask_trains_and_is_saved(tmp_path, answer):
    class Simulator(VecEnv):
        def reset(self):
            return np.zeros((2, 3), np.float32)

        def step_wait(self):
            return self.reset(), [1.0, 0.0], [False, False], [{}, {}]

        def get_attr(self, name, indices=None):
            if answer and name != "render_mode":
                raise answer
            return [None, None]

        step_async = close = set_attr = env_method = env_is_wrapped = lambda *_: None

    model = make_model(Simulator(2, VECTOR, spaces.Discrete(2))).learn(24)
    model.save(tmp_path / "model")
    assert VAC.load(tmp_path / "model")._n_updates == 1


def test_what_cannot_work_names_the_remedy():
    with pytest.raises(ValueError, match="make_vec_env"):
        make_model(gym.make_vec("CartPole-v1", 2))
    for key in ("arm.angle", "keys"):
        with pytest.raises(ValueError, match=f"{key}.*Rename"):
            make_model(RandomEnv(spaces.Dict({key: VECTOR})), "MultiInputPolicy")


@pytest.mark.parametrize("dtype", [np.uint8, np.int8])
@pytest.mark.parametrize("in_dict", [False, True])
def test_narrow_multi_discrete_spaces_keep_their_width(dtype, in_dict):
    board = spaces.MultiDiscrete([100] * 3, dtype=dtype)
    env = RandomEnv(spaces.Dict(board=board) if in_dict else board, board)
    model = make_model(env, "MultiInputPolicy" if in_dict else "MlpPolicy")
    assert model.policy.actor.layers[0].in_features - 1 == model.policy.actions.width == 300
    assert_trains(model, lambda: model.learn(24))


@every_algorithm
def test_assigned_weights_are_trained(algorithm):
    model = build(algorithm).learn(24)
    model.policy.load_state_dict(copy.deepcopy(model.policy.state_dict()), assign=True)
    assert_trains(model, lambda: model.train(2, 8))


@pytest.mark.parametrize("algorithm", [VAC, DiscreteSAC])
@pytest.mark.parametrize("where", ["module", "weight", "optimizer"])
def test_a_hook_added_in_mid_run_is_called(algorithm, where):
    model, calls = build(algorithm), []
    critic = model.policy.critic
    register = {
        "module": critic.layers[0].register_forward_hook,
        "weight": critic.layers[0].weight.register_hook,
        "optimizer": critic.optimizer.register_step_post_hook,
    }[where]
    with pytest.warns(UserWarning, match="hooks"):
        model.learn(28, EachStep(lambda own: own.num_timesteps != 22 or register(lambda *_: calls.append(1))))
    assert calls


def test_a_gpu_takes_only_the_models_that_have_no_compiled_updates(monkeypatch, tmp_path):
    def with_a_gpu(device="auto"):
        return th.device("meta" if device == "auto" else device)

    make_model().save(tmp_path / "model")
    for module in ("stable_baselines3.common.base_class", "sb3_vac.settings.declared"):
        monkeypatch.setattr(f"{module}.get_device", with_a_gpu)
    assert (
        make_model(device="auto").active_backend == VAC.load(tmp_path / "model").active_backend == "compiled"
    )
    assert make_model(device="auto", backend="autograd").device.type == "meta"
    forced = make_model(device="auto", backend="compiled")
    with pytest.raises(ValueError, match="runs on the CPU"):
        forced.device = "meta"
