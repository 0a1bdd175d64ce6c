"""`history=k`: the three ways to its features agree, and the state goes through `predict` and the export."""

import io
import warnings
from copy import deepcopy

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from sb3_vac import VAC
from sb3_vac.cli import main
from sb3_vac.offline import estimate_value, read_log
from sb3_vac.policies import MlpPolicy
from tests.helpers import (
    CHOICES,
    STATES,
    TORQUES,
    VECTOR,
    EachStep,
    MaskedEnv,
    RandomEnv,
    assert_same_state,
    collect,
    learned,
    make_model,
    random_log,
    randomize,
)

PARTS = spaces.Dict(z=VECTOR, a=spaces.Discrete(3, start=1), m=spaces.MultiBinary(2))
MIXED = spaces.Dict(mode=spaces.Discrete(3, start=1), amount=spaces.Box(0, 5, (2,)))
SPACES = [(VECTOR, CHOICES), (PARTS, TORQUES), (STATES, spaces.MultiDiscrete([2, 3])), (VECTOR, MIXED)]


class Cue(gym.Env):
    """Shows a sign once, and pays for naming it three steps later."""

    observation_space, action_space = spaces.Box(-1, 1, (1,)), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cue, self.time = self.np_random.integers(2), 0
        return np.float32([2 * self.cue - 1]), {}

    def step(self, action):
        self.time += 1
        return (
            np.zeros(1, np.float32),
            float(self.time == 4 and action == self.cue),
            self.time == 4,
            False,
            {},
        )


def remembering(env, **kwargs):
    policy = "MultiInputPolicy" if isinstance(env.observation_space, spaces.Dict) else "MlpPolicy"
    return make_model(env, policy, **{"history": 3} | kwargs)


def test_features_by_hand():
    memory = remembering(RandomEnv(spaces.Box(-9, 9, (1,)), spaces.Discrete(2)), history=2).policy.memory
    stack = memory.stack(np.float32([[1]]), memory.start(1))
    assert memory.features(stack).tolist() == [[1, 0, 0, 0, 0, 0, 1, 0, 1]]
    stack = memory.stack(np.float32([[4]]), memory.advance(stack, np.array([1])))
    # The observation; a step, which holds an action and a change; no step; and two traces.
    np.testing.assert_allclose(memory.features(stack), [[4, 1, -3, 0, 0, 0.2, 1, 0.02, 1]], atol=1e-6)


@pytest.mark.parametrize(("observations", "actions"), SPACES)
def test_the_buffer_gives_what_the_policy_saw(observations, actions):
    envs = DummyVecEnv([lambda n=n: RandomEnv(observations, actions, n) for n in (2, 7, 11)])
    model, seen = remembering(envs, buffer_size=60, n_steps=1, recency=0), []
    watch = EachStep(lambda model: seen.append(model._collector.features))
    model.learn(69, watch)
    model.learn(81, watch)  # which resets the envs in the middle of episodes
    buffer, seen = model.replay_buffer, np.concatenate(seen)
    assert model.active_backend == "compiled" and buffer.full
    slots = np.unique(buffer._draw_slots(3000, np.random.default_rng(0)))
    steps = len(seen) - 1 - (buffer.pos * 3 - 1 - slots) % 60
    assert sorted(steps) == list(range(len(seen) - 60 + 9, len(seen)))  # all but the oldest three rows
    batch, goes_on = buffer._gather(slots, None), buffer.continues().ravel()[slots]
    np.testing.assert_allclose(batch.observations, seen[steps], atol=1e-6)
    np.testing.assert_allclose(batch.next_observations[goes_on], seen[steps[goes_on] + 3], atol=1e-6)


def test_a_saved_buffer_holds_no_history_and_gets_it_back(tmp_path):
    model, plain = remembering(RandomEnv()).learn(60), collect(make_model(), 60)
    for name, each in (("with", model), ("without", plain)):
        each.save_replay_buffer(tmp_path / name)
    assert (tmp_path / "with.pkl").stat().st_size < 1.05 * (tmp_path / "without.pkl").stat().st_size
    before = model.replay_buffer._gather(np.arange(60), None).observations
    model.load_replay_buffer(tmp_path / "with")
    np.testing.assert_array_equal(model.replay_buffer._gather(np.arange(60), None).observations, before)


def test_a_copy_trains_as_the_model_does():
    model = remembering(RandomEnv()).learn(40)
    twins = model, deepcopy(model)
    for each in twins:
        each.set_random_seed(1)
        each.train(2, 16)
    assert_same_state(*map(learned, twins))


def test_it_learns_what_needs_memory(tmp_path):
    model = VAC("MlpPolicy", Cue(), history=4, policy_kwargs={"net_arch": [16]}, seed=0).learn(1500)
    model.save(tmp_path / "model")
    model.policy.save(tmp_path / "policy")
    for each in (model, VAC.load(tmp_path / "model"), MlpPolicy.load(tmp_path / "policy")):
        assert evaluate_policy(each, DummyVecEnv([Cue] * 3), 21, warn=False)[0] == 1


def test_episode_start_forgets_only_its_own_env():
    model, obs = remembering(RandomEnv(VECTOR, TORQUES)), np.stack([VECTOR.sample() for _ in range(4)])
    first, state = model.predict(obs[:2], deterministic=True)
    kept = state[0].copy()
    actions, _ = model.predict(obs[:2], state, np.array([True, False]), deterministic=True)
    np.testing.assert_array_equal(actions[0], first[0])
    assert (actions[1] != first[1]).any()
    np.testing.assert_array_equal(state[0], kept)
    assert model.q_values(obs[:2], first, state=state)[0] != model.q_values(obs[:2], first)[0]
    with pytest.raises(ValueError, match="as many observations"):
        model.predict(obs, state)


def test_forgetting_the_state_warns():
    model = remembering(RandomEnv())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for _ in range(3):
            model.predict(VECTOR.sample(), episode_start=np.array([True]))
        model.predict(VECTOR.sample())
    with pytest.warns(UserWarning, match="without the state") as caught:
        model.predict(VECTOR.sample())
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="without the state"):
        model.predict(VECTOR.sample(), episode_start=np.array([False]))


def test_masks_hold():
    model = remembering(MaskedEnv()).learn(80)  # the env fails on a forbidden action
    assert model.predict(0, action_masks=np.arange(CHOICES.n) == 1)[0] == 1


@pytest.mark.parametrize("suffix", [".pt2", ".onnx"])
def test_the_export_takes_and_returns_the_state(suffix, tmp_path):
    runtime = pytest.importorskip("onnxruntime") if suffix == ".onnx" else None
    model, path = remembering(RandomEnv(PARTS, MIXED)).learn(40), tmp_path / f"policy{suffix}"
    randomize(model.policy.actor, scale=0.3)
    model.export(path, action_masks=True)
    program = runtime.InferenceSession(path) if runtime else th.export.load(path).module()
    state, own, masks = None, model.policy.memory.start(2), np.array([[1, 1, 0], [0, 1, 1]], bool)
    for _ in range(5):
        obs = {key: np.stack([part.sample(), part.sample()]) for key, part in PARTS.items()}
        expected, state = model.predict(obs, state, deterministic=True, action_masks=masks)
        if runtime:
            feed = {f"observations/{key}": part for key, part in obs.items()} | {
                "state": own,
                "action_masks": masks,
            }
            mode, amount, own = program.run(["actions/mode", "actions/amount", "next_state"], feed)
        else:
            actions, own = program(
                {key: th.tensor(obs[key]) for key in PARTS}, th.as_tensor(own), th.tensor(masks)
            )
            mode, amount = actions["mode"].numpy(), actions["amount"].numpy()
        assert mode.tolist() == [action["mode"] for action in expected] and mode.dtype == np.int64
        np.testing.assert_allclose(amount, [action["amount"] for action in expected], atol=1e-4)
        np.testing.assert_allclose(own, state[0], atol=1e-4)


def test_a_table_is_followed_by_its_ids(tmp_path, capsys):
    log = random_log(Cue(), 600)
    table = pd.DataFrame({"sign": log["observations"][:, 0], "reward": log["rewards"]})
    table = table.assign(
        answer=np.array(["no", "yes"])[log["actions"]], case=table.index // 4, step=table.index % 4
    )
    log = read_log(table, observations="sign", actions="answer", episode_id="case", verbose=False)
    model = VAC.from_log("MlpPolicy", log, history=4, policy_kwargs={"net_arch": [16]}, seed=0)
    model.learn_offline(log, 400, conservatism=0)
    table["right"] = np.where(table.groupby("case").sign.transform("first") > 0, "yes", "no")
    shuffled = table.sample(frac=1, random_state=0)
    last = (shuffled.step == 3).to_numpy()
    for cases in (
        shuffled,
        shuffled.drop(columns="answer"),
        shuffled.assign(answer=shuffled.answer.mask(last)),
    ):
        assert (model.predict(cases, deterministic=True)[0] == shuffled.right)[last].all()
    # The logged actions are part of the history, as they were in training.
    features = model.replay_buffer._gather(np.arange(600), None).observations
    np.testing.assert_allclose(
        model.q_values(shuffled).sort_index(), model.policy.q_values(th.tensor(features)), atol=1e-4
    )
    with pytest.warns(UserWarning, match="no episode ids"):
        model.predict(table[["sign"]], episode_start=None)

    model.save(tmp_path / "model")
    shuffled.to_csv(tmp_path / "cases.csv", index=False)
    assert main(["predict", str(tmp_path / "model.zip"), str(tmp_path / "cases.csv")]) == 0
    assert (pd.read_csv(io.StringIO(capsys.readouterr().out)).answer == shuffled.right.to_numpy())[last].all()


@pytest.mark.parametrize(
    ("kwargs", "words"),
    [
        ({"history": -1}, "history"),
        ({"second_sample": "bff"}, "no history of its own"),
        ({"formulation": "v"}, "formulation='q'"),
        ({"replay_buffer_class": ReplayBuffer}, "gathers a history"),
        ({"buffer_size": 5}, "Raise buffer_size"),
        ({"policy_kwargs": {"history": 2}}, "not in policy_kwargs"),
        ({"env": RandomEnv(STATES), "policy": "TabularPolicy"}, "needs a network"),
        ({"env": RandomEnv(spaces.Box(0, 255, (1, 40, 40), np.uint8))}, "VecFrameStack"),
        ({"env": VecNormalize(DummyVecEnv([RandomEnv]))}, "norm_obs=False"),
    ],
)
def test_what_cannot_be_right_is_refused(kwargs, words):
    with pytest.raises(ValueError, match=words):
        make_model(**{"history": 3} | kwargs).learn(24)


def test_a_built_model_keeps_its_history_and_needs_ordered_logs():
    model = remembering(RandomEnv())
    with pytest.raises(ValueError, match="built already"):
        model.history = 5
    order = np.arange(50)[::-1]
    with pytest.raises(ValueError, match="rows in order"):
        model.learn_offline({name: rows[order] for name, rows in random_log(RandomEnv(), 50).items()}, 1)


def test_the_estimate_follows_the_memory_or_refuses():
    model = VAC("MlpPolicy", Cue(), history=4, gamma=1, policy_kwargs={"net_arch": [16]}, seed=0).learn(1500)
    log = random_log(Cue(), 4000) | {"behavior_probs": np.full(4000, 0.5)}
    estimate = estimate_value(model, log)
    assert estimate.reliable and 0.6 < estimate.low < 1 <= estimate.high + 1e-6
    env = RandomEnv(VECTOR, TORQUES)
    with pytest.raises(ValueError, match="memory cannot be judged"):
        estimate_value(remembering(env), random_log(env, 50))
