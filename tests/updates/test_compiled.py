"""The compiled kernels against autograd. Both draw from NumPy's generator alike, so seeded twins agree."""

import copy
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch as th
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st
from stable_baselines3.common.buffers import ReplayBuffer

import sb3_vac
from sb3_vac import VAC
from sb3_vac.updates.compiled.flat import ACTIVATIONS
from tests.helpers import (
    CHOICES,
    STATES,
    TORQUES,
    VECTOR,
    MaskedEnv,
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

BACKENDS = ("compiled", "autograd")
COUNTABLE = [STATES, spaces.Discrete(4, start=-2), spaces.MultiDiscrete([2, 3], start=[1, -1])]
OBSERVATIONS = [
    VECTOR,
    *COUNTABLE,
    spaces.Box(-1, 1, (2, 2), np.float64),
    spaces.Box(0, 255, (1, 3, 3), np.uint8),
    spaces.MultiBinary([2, 2]),
    spaces.Dict([("z", VECTOR), ("a", spaces.Discrete(3, start=1)), ("m", spaces.MultiBinary(2))]),
]
DISCRETE = [CHOICES, spaces.Discrete(2, start=5), spaces.MultiDiscrete([3, 2, 4]), spaces.MultiBinary(2)]
# Adam's usual eps turns a gradient that is pure rounding noise into a full step.
STEADY_ADAM = {"optimizer_kwargs": {"eps": 1e-2}}

KINDS = {
    "network": ("MlpPolicy", VECTOR, CHOICES),
    "table": ("TabularPolicy", STATES, CHOICES),
    "box": ("MlpPolicy", VECTOR, TORQUES),
}
every_kind = pytest.mark.parametrize("kind", KINDS)


def build(kind, backend, **kwargs):
    policy, *spaces_ = KINDS[kind]
    extra = {} if kind == "table" else {"policy_kwargs": STEADY_ADAM}
    return make_model(RandomEnv(*spaces_), policy, backend=backend, beta=20.0, ent_coef=0.1, **extra | kwargs)


def train(model, steps=3, batch_size=16):
    model.set_random_seed(7)
    model.train(steps, batch_size)
    return learned(model)


@st.composite
def setups(draw, kind):
    def pick(*choices):
        return draw(st.sampled_from(choices))

    observations = pick(*(COUNTABLE if kind == "table" else OBSERVATIONS))
    actions = pick(TORQUES, spaces.Box(0, 3, (1, 3), np.float64)) if kind == "box" else pick(*DISCRETE)
    masked = kind != "box" and pick(False, True)
    rules = ["same", "auto"] + ["bff"] * (not masked) + ["bff_matched"] * (not masked and kind != "box")
    options = {
        "residual_mode": pick("flip", "clip", "vanilla"),
        "second_sample": pick(*rules),
        "beta": pick(5.0, 50.0),
        "ent_coef": pick(0.3, 0.0, "auto"),
        "gamma": pick(0.9, 0.5, 0.0),
        "n_steps": pick(1, 2, 4),
        "bootstrap_grad_weight": pick(0.3, 1.0, 0.0),
        "actor_update": "gradient" if kind == "box" else pick("gradient", "natural"),
        "train_start_states": pick(True, False),
        "learning_rate": 0.01,
        "actor_learning_rate": pick(None, 0.003),
        "seed": draw(st.integers(0, 1000)),
    }
    if not masked and pick(False, False, False, True):
        options |= {"replay_buffer_class": ReplayBuffer, "second_sample": "same", "n_steps": 1}
    if kind == "table":
        options |= {"policy": "TabularPolicy", "policy_kwargs": {"per_visit": pick(True, False)}}
    else:
        options["policy"] = "MultiInputPolicy" if isinstance(observations, spaces.Dict) else "MlpPolicy"
        options["policy_kwargs"] = {
            "net_arch": pick([7], [], [16, 33], {"pi": [5], "qf": [6, 17, 8]}),
            "layer_norm": pick(True, False),
            "unit_weights": pick(True, False),
            "scale_values": pick(True, False),
            "share_features_extractor": pick(True, False),
            "n_critics": pick(1, 2),
            "activation_fn": pick(th.nn.ReLU, *ACTIVATIONS),
            "optimizer_class": pick(th.optim.Adam, th.optim.AdamW),
            "optimizer_kwargs": STEADY_ADAM["optimizer_kwargs"] | {"weight_decay": pick(0.0, 0.3)},
        }
    return (MaskedEnv if masked else RandomEnv), observations, actions, options, pick(16, 1, 5, 37)


@every_kind
@settings(max_examples=60)
@given(data=st.data())
def test_updates_and_logs_agree(kind, data):
    env_class, observations, actions, options, batch_size = data.draw(setups(kind))
    states, logs, conservatism = [], [], data.draw(st.sampled_from([0.0, 0.0, 0.02]))
    for backend in BACKENDS:
        model = collect(make_model(env_class(observations, actions), backend=backend, **options), 32)
        model._conservatism = conservatism
        assert model.active_backend == backend
        if kind == "table":
            randomize(model.policy, options["seed"])
        before = weights(model.policy.critic)
        states.append(train(model, 3, batch_size))
        assert not np.array_equal(weights(model.policy.critic), before)
        logs.append(dict(model.logger.name_to_value))
    assert_same_state(*states, tolerance=1e-3)
    assert logs[0] == pytest.approx(logs[1], rel=1e-3, abs=1e-4)


@every_kind
def test_whole_runs_agree(kind):
    runs = [build(kind, backend, exploration_eps=0.2).learn(80) for backend in BACKENDS]
    np.testing.assert_allclose(*(model.replay_buffer.actions for model in runs), atol=1e-4)
    assert_same_state(*map(learned, runs), tolerance=1e-3)


def test_a_log_std_beyond_its_bounds_gets_no_gradient_on_either_path():
    states = []
    for backend in BACKENDS:
        model = collect(build("box", backend), 32)
        bias = model.policy.actor.layers[-1].bias
        bias.data[2:] = th.tensor([-30.0, 30.0])
        states.append(train(model))
        assert bias[2:].tolist() == [-30.0, 30.0]
    assert_same_state(*states, tolerance=1e-3)


@every_kind
@pytest.mark.parametrize(("first", "second"), [BACKENDS, BACKENDS[::-1]])
def test_a_model_saved_on_one_path_goes_on_on_the_other(tmp_path, kind, first, second):
    model = build(kind, first).learn(60)
    model.save(tmp_path / "model")
    model.save_replay_buffer(tmp_path / "buffer")
    loaded = VAC.load(tmp_path / "model", backend=second)
    loaded.load_replay_buffer(tmp_path / "buffer")
    loaded.set_logger(model.logger)
    assert loaded.active_backend == second
    assert_same_state(learned(model), learned(loaded))
    assert_same_state(train(model), train(loaded), tolerance=1e-3)


@every_kind
def test_the_path_can_change_between_two_runs(kind):
    states = []
    for order in (BACKENDS, BACKENDS[::-1]):
        model = build(kind, order[0]).learn(40)
        model.backend = order[1]
        states.append(learned(model.learn(24, reset_num_timesteps=False)))
    assert_same_state(*states, tolerance=1e-3)


@every_kind
@both_backends
def test_set_parameters_rewinds_the_weights_and_the_optimizers(kind, backend):
    model = build(kind, backend, second_sample="same").learn(40)
    saved = copy.deepcopy(model.get_parameters())
    once = train(model)
    train(model)
    model.set_parameters(saved)
    assert_same_state(train(model), once)


@every_kind
@both_backends
def test_a_model_that_lent_its_parameters_is_not_trained_with_the_borrower(kind, backend):
    lender, borrower = build(kind, "compiled").learn(40), build(kind, backend, seed=1).learn(40)
    before = weights(lender.policy)
    borrower.set_parameters(lender.get_parameters())
    np.testing.assert_array_equal(weights(borrower.policy), before)
    train(borrower)
    np.testing.assert_array_equal(weights(lender.policy), before)


def load_vector(model):
    size = len(model.policy.parameters_to_vector())
    model.policy.load_from_vector(np.random.default_rng(0).normal(0, 0.3, size))


def clear_optimizers(model):
    model.policy.critic.optimizer.state.clear()
    model.policy.actor.optimizer.state.clear()


def new_optimizer(model):
    critic = model.policy.critic
    critic.optimizer = type(critic.optimizer)(critic.parameters(), **critic.optimizer.defaults)


def freeze_actor(model):
    model.policy.actor.requires_grad_(False)


@pytest.mark.parametrize("kind", ["network", "table"])
@pytest.mark.parametrize("change", [load_vector, clear_optimizers, new_optimizer, freeze_actor])
def test_changes_between_updates_reach_both_paths(kind, change):
    states = []
    for backend in ("auto", "autograd"):
        model = build(kind, backend).learn(40)
        change(model)
        states.append(train(model))
    assert_same_state(*states, tolerance=1e-3)


def test_collection_sees_a_loaded_vector():
    model = build("network", "compiled").learn(40)
    load_vector(model)
    expected = model.policy.actor(model.policy.actor_features(th.as_tensor(model._last_obs))).detach().numpy()
    np.testing.assert_allclose(model.policy.actor_outputs(model._last_obs), expected, atol=1e-5)


@every_kind
def test_a_deep_copy_trains_on_its_own(kind):
    model = build(kind, "compiled").learn(40)
    twin, before = copy.deepcopy(model), learned(model)
    assert_trains(twin, lambda: train(twin))
    assert_same_state(learned(model), before)


@pytest.mark.parametrize("kind", ["network", "box"])
@pytest.mark.parametrize("layers", [[256, 250], [258, 130, 194]])
def test_threads_change_no_bit(kind, layers):
    states = []
    for threads in (1, 3):
        model = collect(build(kind, "compiled", policy_kwargs={"net_arch": layers, "n_critics": 2}), 32)
        th.set_num_threads(threads)
        try:
            states.append(train(model, 2, 128))
        finally:
            th.set_num_threads(1)
        assert model._updater.lanes.count == threads
    assert_same_state(*states)


def test_saved_files_are_no_larger_on_the_compiled_path(tmp_path):
    sizes = []
    for backend in BACKENDS:
        model = build("network", backend, policy_kwargs={"net_arch": [128, 128]}).learn(24)
        model.save(tmp_path / "model.zip")
        model.policy.save(tmp_path / "policy.pth")
        sizes.append(np.array([(tmp_path / name).stat().st_size for name in ("model.zip", "policy.pth")]))
    assert (sizes[0] / sizes[1]).max() < 1.1


def test_a_changed_callee_is_compiled_again_and_an_unchanged_one_is_not(tmp_path):
    package = tmp_path / "sb3_vac"
    shutil.copytree(Path(sb3_vac.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    head = "from sb3_vac.kernels.jit import kernel\n"
    (package / "outer.py").write_text(f"{head}from sb3_vac.inner import f\n@kernel\ndef g(): return f()\n")
    env = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}

    def run(number):
        (package / "inner.py").write_text(f"{head}@kernel\ndef f(): return {number}\n")
        command = [sys.executable, "-B", "-c", "from sb3_vac.outer import g; print(g())"]
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        return done.stdout.strip(), done.stderr.count("compiling")

    assert [run(1), run(1), run(2)] == [("1", 1), ("1", 0), ("2", 1)]
    assert len(list(package.glob("__pycache__/outer.*.nbc"))) == 1


def test_kernels_run_where_no_cache_folder_is_writable(tmp_path):
    # A file in a folder's place stops root too, which permissions do not.
    package = tmp_path / "sb3_vac"
    shutil.copytree(Path(sb3_vac.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for blocked in (package / "replay" / "__pycache__", tmp_path / "home"):
        blocked.touch()
    env = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    env |= dict.fromkeys(("HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"), str(tmp_path / "home"))
    code = (
        "import numpy as np; from sb3_vac.replay.revisits import group_rows;"
        "print(group_rows(np.array([7, 8, 7], np.uint64), 3), group_rows.stats.cache_path)"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.stdout.strip() == "[0 1 0] None", done.stderr
