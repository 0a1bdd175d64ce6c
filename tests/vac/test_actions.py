"""Dict and Tuple actions, and MultiDiscrete ones that are valued as whole combinations."""

import io
from itertools import product

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch as th
from gymnasium import spaces
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv

from sb3_vac import VAC, DiscreteSAC
from sb3_vac.cli import main
from sb3_vac.offline import estimate_value, read_log
from tests.helpers import VECTOR, RandomEnv, assert_same_state, collect, learned, make_model, randomize

MIXED = spaces.Dict([("mode", spaces.Discrete(3, start=1)), ("amount", spaces.Box(0, 10, (1,)))])
SEVERAL = spaces.Tuple(
    [
        spaces.Box(-1, 2, (2, 1), np.float64),
        spaces.Dict(a=spaces.MultiBinary(2), b=spaces.MultiDiscrete([3, 1])),
    ]
)
CHOICES = spaces.Dict(a=spaces.Discrete(3, start=-1), b=spaces.MultiBinary(2))
AMOUNTS = spaces.Tuple([spaces.Box(0, 1, ()), spaces.Box(2, 3, (2,))])
GRID = spaces.MultiDiscrete([3, 2, 4], start=[0, 5, 0])
JOINT, SMALL = {"joint_actions": True}, {"net_arch": [32, 32]}


class Strict(RandomEnv):
    def step(self, action):
        assert self.action_space.contains(action)
        return self.observe(), self.np_random.normal(), self.np_random.random() < 0.2, False, {}


class Masked(Strict):
    """Forbids the first or the second choice of the first discrete dimension."""

    def __init__(self, action_space, width, first):
        super().__init__(VECTOR, action_space)
        self.width, self.first = width, first

    def observe(self):
        self.forbidden = self.np_random.integers(2)
        return super().observe()

    def action_masks(self):
        return np.arange(self.width) != self.forbidden

    def step(self, action):
        assert self.first(action) != self.forbidden
        return super().step(action)


class Once(gym.Env):
    observation_space = spaces.Box(-1, 1, (1,))

    def __init__(self, action_space, reward):
        self.action_space, self.reward = action_space, reward

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.case = self.np_random.uniform(-1, 1, 1).astype(np.float32)
        return self.case, {}

    def step(self, action):
        return self.case, float(self.reward(self.case[0], action)), True, False, {}


def dosing(case, action):
    """The best mode goes by the case, and the best amount by the mode."""
    return (action["mode"] == (1 if case < 0 else 3)) - (
        (action["amount"][0] - 3 * action["mode"] + 1) / 5
    ) ** 2


@pytest.mark.parametrize(
    "space", [MIXED, SEVERAL, CHOICES, AMOUNTS], ids=["mixed", "several", "choices", "amounts"]
)
def test_everything_speaks_the_envs_space(space, tmp_path):
    envs = DummyVecEnv([lambda: Strict(VECTOR, space)] * 2)
    model = make_model(envs, exploration_eps=0.3, exploration_repeat=3).learn(60)
    assert model.action_space == space and model.active_backend == "compiled"
    randomize(model.policy.actor, scale=0.3)
    evaluate_policy(model, envs, 2, deterministic=False, warn=False)
    obs = np.stack([VECTOR.sample() for _ in range(300)])  # more than NumPy's path takes
    actions = model.predict(obs, deterministic=True)[0]
    rows = np.array([spaces.flatten(space, action) for action in actions])
    model.save(tmp_path / "model")
    model.save_replay_buffer(tmp_path / "buffer")
    loaded = VAC.load(tmp_path / "model", envs)
    one = loaded.predict(obs[7], deterministic=True)[0]
    assert space.contains(one)
    np.testing.assert_allclose(spaces.flatten(space, one), rows[7], atol=1e-5)
    assert model.q_values(obs[7], one) == pytest.approx(model.q_values(obs, actions)[7], abs=1e-4)
    with pytest.raises(ValueError, match="do not have the parts"):
        model.q_values(obs[0], {"other": 1})

    loaded.load_replay_buffer(tmp_path / "buffer")
    refilled = loaded.learn_offline(
        read_log(tmp_path / "buffer.pkl", allow_pickle=True, verbose=False), 2, conservatism=0.1
    )
    refilled.learn(20)
    if space is SEVERAL:
        model.export(tmp_path / "policy.pt2")
        amounts, choices = th.export.load(tmp_path / "policy.pt2").module()(th.tensor(obs))
        np.testing.assert_allclose(amounts, [action[0] for action in actions], atol=1e-5)
        for key, values in choices.items():
            np.testing.assert_array_equal(values.numpy(), [action[1][key] for action in actions], strict=True)


ENVS = {
    "mixed": lambda: Masked(MIXED, 3, lambda action: action["mode"] - 1),
    "several": lambda: Masked(SEVERAL, 8, lambda action: action[1]["a"][0]),
    "joint": lambda: Masked(GRID, 9, lambda action: action[0]),
}


@pytest.mark.parametrize("name", ENVS)
@pytest.mark.parametrize(
    ("conservatism", "separate", "network"),
    [(0.0, False, {"n_critics": 2}), (0.02, True, {"n_critics": 1}), (0.0, True, {"layer_norm": False})],
)
def test_compiled_updates_agree_with_autograd(name, conservatism, separate, network):
    states, logs = [], []
    for backend in ("compiled", "autograd"):
        kwargs = network | {"optimizer_kwargs": {"eps": 1e-2}, "joint_actions": name == "joint"}
        env = Strict(VECTOR, ENVS[name]().action_space) if separate and not conservatism else ENVS[name]()
        env.observation_space = spaces.Discrete(2) if separate else VECTOR
        options = {"learning_rate": 0.01, "beta": 5.0, "ent_coef": 0.2, "bootstrap_grad_weight": 0.5}
        options["second_sample"] = "bff" if type(env) is Strict else "auto"
        model = collect(make_model(env, backend=backend, policy_kwargs=kwargs, **options), 64)
        model._conservatism = conservatism
        model.train(3, 16)
        states.append(learned(model))
        logs.append(dict(model.logger.name_to_value))
    assert_same_state(*states, tolerance=1e-3)
    assert logs[0] == pytest.approx(logs[1], rel=1e-3, abs=1e-4)


@pytest.mark.parametrize("name", ENVS)
def test_masks_apply_to_the_choices(name):
    env = ENVS[name]()
    model = make_model(
        env, exploration_eps=0.3, exploration_repeat=3, policy_kwargs={"joint_actions": name == "joint"}
    )
    obs, masks = np.tile(VECTOR.sample(), (200, 1)), np.arange(env.width) != 0
    actions = model.learn(80).predict(obs, action_masks=masks)[0]
    probs = model.action_probs(obs[0], masks)[0]
    assert probs[0] == 0
    assert np.mean([env.first(action) == 1 for action in actions]) == pytest.approx(probs[1], abs=0.12)
    assert np.isneginf(model.q_values(obs, actions, np.arange(env.width) != 1)).any()


def test_the_amount_follows_the_mode():
    model = VAC("MlpPolicy", Once(MIXED, dosing), policy_kwargs=SMALL, seed=0).learn(1500)
    for case, (mode, amount) in {-0.6: (1, 2), 0.6: (3, 8)}.items():
        action = model.predict(np.float32([case]), deterministic=True)[0]
        assert action["mode"] == mode and action["amount"][0] == pytest.approx(amount, abs=1)
    rare = model.predict(np.float32([0.6]), deterministic=True, action_masks=[True, False, False])[0]
    assert rare["amount"][0] == pytest.approx(2, abs=1.5)


def logged_doses(count=800):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"case": rng.uniform(-1, 1, count), "mode": rng.integers(1, 4, count)})
    table["amount"] = rng.uniform(0, 10, count)
    table["reward"] = [
        dosing(case, {"mode": mode, "amount": [amount]}) for case, mode, amount in table.to_numpy()
    ]
    return table


def test_a_log_of_labels_beside_amounts():
    table = logged_doses()
    table["mode"] = table["mode"].map({1: "drip", 2: "none", 3: "pill"})
    log = read_log(table, observations="case", actions=["mode", "amount"], episode_id=False, verbose=False)
    assert "3 choices and 1 continuous number" in log.summary() and "'pill' ×" in log.summary()
    model = VAC.from_log("MlpPolicy", log, policy_kwargs=SMALL, seed=0).learn_offline(
        log, 600, conservatism=0
    )
    assert list(model.action_space) == ["mode", "amount"]
    cases = pd.DataFrame({"case": [-0.6, 0.6]})
    actions = model.predict(cases, deterministic=True)[0]
    assert actions[:, 0].tolist() == ["drip", "pill"]
    assert actions[:, 1].tolist() == pytest.approx([2, 8], abs=1)
    assert model.q_values(cases, actions) == pytest.approx([1, 1], abs=0.25)
    assert model.action_probs(cases)[("mode", "pill")][1] > 0.5


def test_logs_of_a_known_space():
    table = logged_doses(20)
    expected = table[["mode", "amount"]].to_numpy(np.float32)
    named = {"observations": "case", "episode_id": False, "verbose": False}
    np.testing.assert_allclose(
        read_log(table, None, MIXED, actions=["amount", "mode"], **named).actions, expected
    )
    arrays = {
        "observations": table[["case"]].to_numpy(),
        "rewards": table.reward.to_numpy(),
        "terminations": [1] * 20,
    }
    parts = {"mode": table["mode"].to_numpy(), "amount": table[["amount"]].to_numpy()}
    listed = [{"mode": mode, "amount": amount} for mode, amount in zip(*parts.values(), strict=True)]
    for actions, space in product((parts, listed), (MIXED, None)):
        log = read_log(arrays | {"actions": actions}, None, space, verbose=False)
        np.testing.assert_allclose(log.actions, expected)
        assert log.action_space.is_choice.tolist() == [True, False]
    with pytest.raises(ValueError, match="whole number"):
        read_log(table.assign(mode=1.5), None, MIXED, actions=["mode", "amount"], **named)


def test_joint_actions_see_what_a_sum_cannot():
    def matching(case, action):
        return (action[0] == action[1]) == (case > 0)

    env, cases = Once(spaces.MultiDiscrete([2, 2]), matching), np.float32([[-0.7], [0.7]])
    model = VAC("MlpPolicy", env, policy_kwargs=SMALL | JOINT, learning_rate=0.01, behavior="uniform", seed=0)
    model.learn(1500)
    for action in product(range(2), repeat=2):
        truth = [float(matching(case, action)) for case in cases[:, 0]]
        assert model.q_values(cases, [action] * 2) == pytest.approx(truth, abs=0.3)
    best = model.predict(cases, deterministic=True)[0]
    assert list(map(matching, cases[:, 0], best)) == [True, True]
    assert model.q_values(cases).reshape(2, 2, 2).max(axis=2).sum(axis=1) == pytest.approx([1, 1], abs=0.3)


def test_the_export_of_joint_actions(tmp_path):
    model = make_model(RandomEnv(VECTOR, GRID), policy_kwargs=JOINT)
    randomize(model.policy.actor)
    obs, masks = np.stack([VECTOR.sample() for _ in range(20)]), np.tile(np.arange(9) % 3 > 0, (20, 1))
    model.export(tmp_path / "policy.pt2", action_masks=True)
    actions = th.export.load(tmp_path / "policy.pt2").module()(th.tensor(obs), th.tensor(masks))
    np.testing.assert_array_equal(actions, model.predict(obs, deterministic=True, action_masks=masks)[0])


def test_tables_and_baselines_take_dicts_of_choices():
    env = Strict(spaces.Discrete(3), CHOICES)
    for model in (make_model(env, "TabularPolicy"), DiscreteSAC("MlpPolicy", env, learning_starts=10)):
        assert CHOICES.contains(model.learn(30).predict(1)[0])
    with pytest.raises(ValueError, match="does not support"):
        DiscreteSAC("MlpPolicy", Strict(VECTOR, MIXED))


@pytest.mark.parametrize(
    ("space", "kwargs", "words"),
    [
        (spaces.Dict(a=spaces.Text(3)), {}, "does not support"),
        (spaces.Dict(a=spaces.Box(0, np.inf)), {}, "finite bounds"),
        (spaces.Dict(), {}, "no parts"),
        (MIXED, {"actor_update": "natural"}, "actor_update='auto'"),
        (MIXED, {"policy_kwargs": JOINT}, "several discrete dimensions"),
        (spaces.MultiDiscrete([11] * 5), {"policy_kwargs": JOINT}, "too many combinations"),
    ],
)
def test_refusals(space, kwargs, words):
    with pytest.raises(ValueError, match=words):
        make_model(RandomEnv(VECTOR, space), **kwargs)


def test_the_commands_and_the_estimate_take_labels_beside_amounts(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = logged_doses(400)
    table.assign(mode=table["mode"].map({1: "drip", 2: "none", 3: "pill"})).to_csv("doses.csv", index=False)
    columns = ["--observations", "case", "--actions", "mode", "amount", "--episode-id", "false"]
    assert main(["fit", "doses.csv", *columns, "--gradient-steps", "100"]) == 0
    capsys.readouterr()
    assert main(["predict", "doses_model.zip", "doses.csv"]) == 0
    decided = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert set(decided["mode"]) <= {"drip", "none", "pill"} and decided.amount.between(0, 10).all()

    log = read_log("doses.csv", like=VAC.load("doses_model.zip"), verbose=False)
    estimate = estimate_value({"mode": "drip", "amount": 2}, log, gamma=1)
    assert estimate.low < (table.case < 0).mean() < estimate.high < estimate.low + 0.5
