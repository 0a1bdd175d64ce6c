import codecs
import subprocess
import sys
from importlib.util import find_spec

import gymnasium as gym
import pytest
import yaml
from stable_baselines3 import HerReplayBuffer
from torch import nn

from sb3_vac.zoo.configs import ConfigError, config_path, load_hyperparams, to_model_kwargs

TYPED = """\
# réglages
CartPole-v1:
  n_timesteps: 5e4
  policy: mlppolicy
  Learning-Rate: LIN_1e-3
  beta: "1e4"
  ent_coef: Auto
  actor_learning_rate: None
  residual_mode: Flip
  second_sample: BFF-matched
  train_freq: (1, "episodes")
  env_kwargs: {sigma: 5e-1, name: "1e3"}
default:
  gamma: .9
"""
TIDY = {
    "n_timesteps": 50_000,
    "policy": "MlpPolicy",
    "learning_rate": "lin_1e-3",
    "beta": 1e4,
    "ent_coef": "auto",
    "actor_learning_rate": None,
    "residual_mode": "flip",
    "second_sample": "bff_matched",
    "train_freq": [1, "episode"],
    "env_kwargs": {"sigma": 0.5, "name": "1e3"},
}


@pytest.fixture
def load(tmp_path):
    def load(content, env_id="CartPole-v1", name="conf.yml"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_hyperparams("vac", env_id, tmp_path / name)

    return load


@pytest.mark.parametrize(
    "content",
    [
        TYPED,
        codecs.BOM_UTF8 + TYPED.replace("\n", "\r\n").encode(),
        TYPED.encode("utf-16"),
        TYPED.encode("utf-32"),
        TYPED.encode("cp1252"),
        TYPED.replace("  ", "\t"),
        TYPED.replace("  ", "\t", 1),
        TYPED.replace(" ", "\u00a0").replace('"1e4"', "\u201c1e4\u201d"),
        TYPED.replace("CartPole", "cartpole"),
    ],
    ids=["plain", "bom-crlf", "utf16", "utf32", "cp1252", "tabs", "one-tab", "pasted", "lowercase-id"],
)
def test_reads_a_config_as_people_type_it(load, content):
    hyperparams = load(content)
    assert hyperparams == TIDY
    assert type(hyperparams["n_timesteps"]) is int


def test_falls_back_to_default(load):
    assert load(TYPED, "Acrobot-v1") == {"gamma": 0.9}


def test_merged_entries_may_override(load):
    text = "a: &a\n  gamma: 0.5\n  tau: 1\ndefault:\n  <<: *a\n  gamma: 0.9"
    assert load(text) == {"gamma": 0.9, "tau": 1}


def test_reads_a_python_file(load):
    assert load("hyperparams = {'default': {'batch_size': 1e2}}", name="conf.py") == {"batch_size": 100}


@pytest.mark.parametrize(
    "line",
    [
        "gamma: 0,99",
        "gamma: .nan",
        "gamma:",
        "gamma: 0.9\n  gamma: 0.8",
        "gamma: 0.9\n  Gamma: 0.8",
        "gamma: [0.9\n  tau: 1",
        "n_timesteps: 50k",
        "n_timesteps: 1" + "0" * 400,
        "batch_size: 1.5",
        "learning_rate: linear_1e-3",
        "learning_rate: auto",
        "learning_rate: lin_1_0_1",
        "exploration_eps: lin_1_0.02",
        "exploration_eps: lin_1_0_2",
        "train_freq: [1, hour]",
    ],
)
def test_a_bad_value_names_its_file_line_and_key(load, line):
    with pytest.raises(ConfigError, match=rf"conf\.yml, line [23].*{line.partition(':')[0]}"):
        load(f"CartPole-v1:\n  {line}\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no entries"),
        ("default:\n  env_kwargs:\n    n: 5\n\tgamma: 0.9", "line 4: the depth of this tab"),
        ("gamma: 0.9", "indented under a line `CartPole-v1:`"),
        ("CartPole-v0:\n  gamma: 0.9", "Did you mean CartPole-v0"),
        ("CartPole-v1:\ngamma: 0.9", "must have indented"),
        (b"default:\n  gamma: !!float 0,99", "0,99"),
    ],
)
def test_a_bad_file_says_why(load, content, message):
    with pytest.raises(ConfigError, match=message):
        load(content)


def doubling(first, levels):
    return f"a0: &a0 {first}\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(levels))


@pytest.mark.parametrize(
    ("content", "limit"),
    [
        ("# " + "x" * 2**20, "1,048,576 bytes"),
        ("a: " + "[" * 5000 + "]" * 5000, "too deeply"),
        (doubling("1", 30), "50,000 values"),
        ("default: &a {env_kwargs: *a}", "50,000 values"),
    ],
    ids=["size", "nesting", "aliases", "cycle"],
)
def test_a_file_past_a_limit_is_refused_briefly(load, content, limit):
    with pytest.raises(ConfigError, match=rf"conf\.yml.*{limit}") as raised:
        load(content)
    assert len(str(raised.value)) < 500


def test_booleans_in_any_spelling(load):
    entry = load("default:\n  a: True\n  b: yes\n  c: 'Yes'\n  d: OFF\n  e: {f: no}")
    assert entry == {"a": True, "b": True, "c": True, "d": False, "e": {"f": False}}


def test_missing_file_and_unknown_algorithm():
    with pytest.raises(ConfigError, match="no config file"):
        load_hyperparams("vac", "CartPole-v1", "absent.yml")
    with pytest.raises(ConfigError, match="'dqm'"):
        load_hyperparams("dqm", "CartPole-v1")


def test_a_schedule_may_have_an_end_and_a_share_of_the_run():
    schedule = to_model_kwargs({"exploration_eps": "lin_1_0.2_0.5"})["exploration_eps"]
    assert [schedule(remaining) for remaining in (1, 0.75, 0.5, 0)] == pytest.approx([1, 0.6, 0.2, 0.2])


def test_model_kwargs():
    entry = TIDY | {
        "policy_kwargs": "dict(activation_fn=nn.ReLU)",
        "replay_buffer_class": "HerReplayBuffer",
        "noise_type": "normal",
        "noise_std": 0.1,
    }
    kwargs = to_model_kwargs(entry, gym.spaces.Box(-1, 1, (3,)))
    assert [kwargs["learning_rate"](left) for left in (1, 0.25, 0)] == pytest.approx([1e-3, 2.5e-4, 0])
    assert kwargs["policy_kwargs"] == {"activation_fn": nn.ReLU}
    assert kwargs["replay_buffer_class"] is HerReplayBuffer
    assert kwargs["train_freq"] == (1, "episode")
    assert len(set(kwargs["action_noise"]())) == 3
    assert not {"n_timesteps", "env_kwargs", "noise_type", "noise_std"} & set(kwargs)
    with pytest.raises(ConfigError, match="noise_type needs a Box"):
        to_model_kwargs(entry, gym.spaces.Discrete(2))
    with pytest.raises(ConfigError, match="policy_kwargs: cannot evaluate"):
        to_model_kwargs({"policy_kwargs": "dict(net_arch=[64"})


@pytest.mark.skipif(find_spec("rl_zoo3") is None, reason="needs the zoo extra")
@pytest.mark.parametrize("algo", ["dqn", "qrdqn", "ppo", "sac", "td3"])
def test_the_zoos_own_entries_keep_their_values(algo):
    entries = yaml.safe_load(config_path(algo).read_text())
    for env_id in entries.keys() & {"CartPole-v1", "LunarLander-v3", "Pendulum-v1", "default"}:
        assert load_hyperparams(algo, env_id) == entries[env_id]


def test_our_configs_need_no_zoo():
    code = (
        "import sys; sys.modules['rl_zoo3'] = None\n"
        "from sb3_vac.zoo.configs import load_hyperparams\n"
        "print(load_hyperparams('vac_paper', 'vac/Circle-v0')['policy']); load_hyperparams('dqn', 'x')"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout == "TabularPolicy\n"
    assert 'pip install ".[zoo]"' in result.stderr
