import pytest
from torch import nn

from sb3_vac.experiments.compare import variants
from sb3_vac.experiments.compare.records import CompareError
from sb3_vac.zoo.configs import to_model_kwargs
from tests.experiments.compare.support import planned


def resolve(text, *flags):
    return planned("--env", "CartPole-v1", "--algos", text, *flags).entrants[0].variant


def test_overrides_lie_over_gamma_which_lies_over_the_entry(tmp_path):
    (tmp_path / "my.yml").write_text("CartPole-v1:\n  gamma: 0.5\n  batch_size: 8\n  n_timesteps: 1e5\n")
    assert resolve("dqn@my.yml").hyperparams == {"policy": "MlpPolicy", "gamma": 0.5, "batch_size": 8}
    assert resolve("dqn@my.yml", "--gamma", "0.6").hyperparams["gamma"] == 0.6
    assert resolve("dqn@my.yml:gamma=0.7", "--gamma", "0.6").hyperparams["gamma"] == 0.7


def test_label_algorithm_and_typed_values():
    variant = resolve("my clip=VAC@defaults:residual_mode=Clip, buffer_size=1e4,train_freq=(1,'episode')")
    assert (variant.label, variant.algo, variant.source) == ("my clip", "vac", "library defaults")
    assert variant.hyperparams == {
        "policy": "MlpPolicy",
        "residual_mode": "clip",
        "buffer_size": 10_000,
        "train_freq": [1, "episode"],
    }


def test_a_nested_override_keeps_its_neighbours(tmp_path):
    (tmp_path / "my.yml").write_text("default:\n  policy_kwargs: dict(net_arch=[4], activation_fn=nn.ELU)\n")
    variant = resolve("dqn@my.yml:policy_kwargs.net_arch=[8,8],policy_kwargs.optimizer_kwargs.eps=1e-3")
    assert to_model_kwargs(variant.hyperparams)["policy_kwargs"] == {
        "net_arch": [8, 8],
        "activation_fn": nn.ELU,
        "optimizer_kwargs": {"eps": 1e-3},
    }


def test_spellings_of_the_same_settings_are_equal():
    spellings = [
        "policy_kwargs.net_arch=[8]",
        "policy_kwargs=dict(net_arch=[8])",
        "policy_kwargs:{'net_arch':[8]}",
    ]
    for spelling in spellings:
        assert resolve(f"dqn@defaults:{spelling}").hyperparams["policy_kwargs"] == {"net_arch": [8]}


def test_baselines_get_the_zoos_entry():
    pytest.importorskip("rl_zoo3")
    assert resolve("ppo").hyperparams["n_envs"] == 8
    assert resolve("ppo").source == "the RL Zoo's ppo.yml"


def test_without_the_zoo_baselines_get_library_defaults_and_say_so(monkeypatch):
    monkeypatch.setattr(variants, "find_spec", lambda name: None)
    assert resolve("ppo").hyperparams == {"policy": "MlpPolicy"}
    assert "not installed" in resolve("ppo").source
    assert resolve("vac_paper").source == "sb3-vac's vac_paper.yml, default entry"


def test_an_entry_cannot_give_one_algorithm_another_env(tmp_path):
    (tmp_path / "my.yml").write_text("default:\n  env_kwargs: {sutton_barto_reward: true}\n")
    with pytest.raises(CompareError, match="--env-kwargs sutton_barto_reward=True"):
        resolve("dqn@my.yml")
    assert "env_kwargs" not in resolve("dqn@my.yml", "--env-kwargs", "sutton_barto_reward:true").hyperparams


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("dqm", "Did you mean dqn"),
        ("vac,dqn", "with spaces"),
        ("vac@defaults:clip", "key=value"),
        ("vac@defaults:gamma=0.9,gamma=0.8", "twice"),
        ("vac@defaults:seed=3", "--first-seed"),
        ("vac@defaults:n_timesteps=3", "--steps"),
        ("vac@defaults:policy_kwargs.net_arch=[64,", "brackets"),
        ("vac@defaults:gamma.x=1", "policy_kwargs"),
        ("vac@missing.yml", "no config file"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(CompareError, match=message):
        resolve(text)
