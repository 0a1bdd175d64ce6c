import codecs
import runpy
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import yaml
from gymnasium.envs.registration import EnvSpec
from stable_baselines3.common.envs import FakeImageEnv
from stable_baselines3.common.save_util import load_from_pkl

from sb3_vac import NPG, VAC, DiscreteSAC
from sb3_vac.zoo.configs import OWN_ALGOS, config_path, load_hyperparams, to_model_kwargs
from tests.helpers import MaskedEnv

CLASSES = {"vac": VAC, "vac_paper": VAC, "discrete_sac": DiscreteSAC, "npg": NPG}
CIRCLE = "--env vac/Circle-v0 -n 120 --seed 0"
QUICK = "--hyperparams train_freq:4 learning_starts:100 batch_size:16"


@pytest.fixture
def loaded(monkeypatch):
    """The models that `enjoy` acts with."""
    models = set()
    for cls in set(CLASSES.values()):

        def predict(self, *args, original=cls.predict, **kwargs):
            models.add(self)
            return original(self, *args, **kwargs)

        monkeypatch.setattr(cls, "predict", predict)
    return models


@pytest.mark.parametrize("algo", OWN_ALGOS)
def test_train_resume_and_enjoy(run, loaded, algo):
    flags = f"--algo {algo} {CIRCLE} --save-replay-buffer {QUICK}"
    run(f"train {flags} --eval-freq 60 --eval-episodes 1 --save-freq 100")
    first = Path("logs", algo, "vac-Circle-v0_1")
    assert {path.relative_to(first).as_posix() for path in first.rglob("*.*")} == {
        *("0.monitor.csv", "evaluations.npz", "best_model.zip", "rl_model_100_steps.zip"),
        *("vac-Circle-v0.zip", "replay_buffer.pkl"),
        *(f"vac-Circle-v0/{name}" for name in ("args.yml", "config.yml", "command.txt")),
    }
    run(f"train {flags} -i {first}/vac-Circle-v0.zip")
    sizes = [load_from_pkl(f"logs/{algo}/vac-Circle-v0_{i}/replay_buffer.pkl").size() for i in (1, 2)]
    assert sizes[1] == 2 * sizes[0] >= 240

    loaded.clear()
    assert "2 Episodes" in run(f"enjoy --algo {algo} {CIRCLE} --no-render")
    (model,) = loaded
    assert type(model) is CLASSES[algo]
    assert model.replay_buffer.buffer_size == 1


def test_vac_paper_turns_the_extensions_off(run):
    run(f"train --algo vac_paper {CIRCLE} {QUICK}")
    model = VAC.load("logs/vac_paper/vac-Circle-v0_1/vac-Circle-v0.zip")
    assert (model.bootstrap_grad_weight, model.behavior, model.actor_update) == (1, "uniform", "gradient")
    assert model.policy_kwargs["per_visit"] is False


ENTRIES = [(algo, name) for algo in OWN_ALGOS for name in yaml.safe_load(config_path(algo).read_text())]


@pytest.mark.parametrize(("algo", "name"), ENTRIES)
def test_every_shipped_entry_builds(algo, name):
    from rl_zoo3 import ALGOS

    assert (algo, "default") in ENTRIES
    try:
        stand_in = name == "default" or name.startswith("MinAtar/")
        env = FakeImageEnv() if name == "atari" else gym.make("MountainCar-v0" if stand_in else name)
    except gym.error.DependencyNotInstalled as error:
        pytest.skip(f"{name}: {error}")
    except gym.error.UnregisteredEnv:
        # An id that Gymnasium does not know is a slip, unless another package registers it.
        if not name.startswith("MiniGrid-"):
            raise
        pytest.skip(f"{name} needs minigrid")
    hyperparams = load_hyperparams(algo, name)
    assert hyperparams["n_timesteps"] > 0
    assert type(ALGOS[algo](env=env, **to_model_kwargs(hyperparams, env.action_space))) is CLASSES[algo]


def test_a_typed_config_and_typed_flags(run):
    text = """vac/Circle-v0:
      n_timesteps: 1.2e2
      policy: TabularPolicy
      learning_rate: 1e-1
      ent_coef: lin_1e-2
      residual_mode: Clip
      env_kwargs: {n: 7}
    """
    Path("mine.yml").write_bytes(codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode())
    flags = "--hyperparams behavior=Uniform actor_learning_rate:lin_0.2 train_start_states:false beta:5e2"
    run(f"train --env vac/Circle-v0 --conf-file mine.yml --seed 0 --eval-freq 60 {flags} gamma:1-0.25")
    model = VAC.load("logs/vac/vac-Circle-v0_1/vac-Circle-v0.zip")
    assert (model.learning_rate(1), model.ent_coef(0.5), model.actor_learning_rate(0.5)) == (0.1, 0.005, 0.1)
    assert (model.residual_mode, model.behavior, model.train_start_states) == ("clip", "uniform", False)
    assert (model.beta, model.gamma, model._total_timesteps, model.observation_space.n) == (500, 0.75, 120, 7)
    assert "Mean reward" in run(f"enjoy {CIRCLE} --no-render --load-best")


def test_box_actions_with_noise_and_normalisation(run):
    extras = "noise_type:normal noise_std:0.1 normalize:true n_envs:2"
    run(f"train --env Pendulum-v1 --seed 0 -n 110 {QUICK} {extras}")
    assert VAC.load("logs/vac/Pendulum-v1_1/Pendulum-v1.zip").action_noise is not None
    assert "Loading running average" in run("enjoy --env Pendulum-v1 -n 5 --no-render")


@pytest.mark.parametrize("actions", [gym.spaces.Discrete(4), gym.spaces.MultiDiscrete([3, 4])])
def test_no_command_takes_a_masked_action(run, monkeypatch, actions):
    spec = EnvSpec("Masked-v0", lambda **_: MaskedEnv(action_space=actions))  # which refuses masked actions
    monkeypatch.setitem(gym.registry, spec.id, spec)
    run("train --env Masked-v0 -n 16 --seed 0 --eval-freq 8 --n-eval-envs 2")
    assert len(np.load("logs/vac/Masked-v0_1/evaluations.npz")["results"]) >= 2
    assert "Mean reward" in run("enjoy --env Masked-v0 -n 30 --no-render --load-best")
    run("enjoy --env Masked-v0 -n 30 --no-render --stochastic --n-envs 2")
    run("tune --env Masked-v0 -n 16 --seed 0 --n-trials 1 --n-evaluations 2 --no-optim-plots")
    assert "COMPLETE" in next(Path("logs/vac").glob("report_*.csv")).read_text()


def test_an_algorithm_that_cannot_mask_says_so(run, monkeypatch):
    monkeypatch.setitem(gym.registry, "Masked-v0", EnvSpec("Masked-v0", MaskedEnv))
    with pytest.warns(UserWarning, match="ppo cannot use the env's action_masks"):
        run("train --algo ppo --env Masked-v0 -n 16 --seed 0 --eval-freq -1", status=1)


def test_env_kwargs_take_both_spellings(run):
    run("train --env vac/Circle-v0 -n 1 --eval-freq -1 --env-kwargs sigma=0.5 n:7")
    assert VAC.load("logs/vac/vac-Circle-v0_1/vac-Circle-v0.zip").observation_space.n == 7
    assert "3 Episodes" in run("enjoy --env vac/Circle-v0 -n 6 --no-render --env-kwargs max_episode_steps=2")


@pytest.mark.parametrize("line", ["gamma: 1.5", "gama: 0.9", "policy_kwargs: dict(", "normalize: maybe"])
def test_a_bad_config_gets_its_line(run, line):
    Path("my.yml").write_text(f"default:\n  policy: MlpPolicy\n  {line}\n")
    assert "my.yml, line 3" in run("train -n 1 --conf-file my.yml", status=1)


def test_the_zoos_own_algorithms(run):
    run("train --algo dqn -n 10 --hyperparams train_freq:5 learning_rate:lin_1e-3")
    assert "logs/dqn/CartPole-v1_1/CartPole-v1.zip" in run("enjoy --algo dqn -n 5 --no-render")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (
            "train --hyperparams learning_rat:0.1",
            "no hyperparameter learning_rat. Did you mean learning_rate",
        ),
        ("train --hyperparams residual_mode:flop", "residual_mode must be one of"),
        ("train --hyperparams bootstrap_grad_weight:half", "bootstrap_grad_weight must be a number"),
        ("train --hyperparams gamma:1.5", "gamma must be"),
        ("train --hyperparams seed:1", "--seed"),
        ("train --hyperparams policy_kwargs:dict(depth=2)", "depth"),
        ("train --hyperparams policy_kwargs:3", "policy_kwargs must be a dict"),
        ("train --hyperparams n_envs:0", "n_envs must be at least 1"),
        ("train --hyperparams normalize:obs", "normalize: cannot evaluate"),
        ("train --hyperparams env_wrapper:absent.Wrapper", "env_wrapper: cannot import"),
        ("train --conf-file absent.yml", "no config file absent.yml"),
        ("train --env CartPol-v1", "CartPole-v1"),
        ("train --algo npg --env Pendulum-v1", "Box"),
        ("train -i absent.zip", "valid path"),
        ("train --trial-id 0", "--storage"),
        ("tune --hyperparams gamma:1.5", "gamma must be"),
        ("enjoy", "logs/vac"),
    ],
)
def test_bad_input_gets_a_message_and_leaves_no_run(run, line, message):
    assert message in run(line, status=1).partition("error:")[2]
    assert not list(Path().glob("logs/*/*"))


def test_a_malformed_pair_is_a_usage_error(run):
    assert "key:value" in run("train --hyperparams gamma 0.9", status=2)


def test_verbose_2_keeps_the_traceback(run):
    with pytest.raises(ValueError, match="gamma"):
        run("train --hyperparams gamma:1.5 --verbose 2")


@pytest.mark.parametrize("algo", OWN_ALGOS)
def test_tuning_shares_a_storage_and_a_trial_can_be_trained(run, algo):
    import optuna

    study = f"--algo {algo} {CIRCLE} --storage studies/a.log --study-name s {QUICK}"
    for seed in (1, 2):
        output = run(f"tune {study} --n-trials 1 --eval-episodes 1 --no-optim-plots --seed {seed}")
        assert "Defaults (trial 0): " in output
    storage = optuna.storages.JournalStorage(optuna.storages.journal.JournalFileBackend("studies/a.log"))
    trials = optuna.load_study(study_name="s", storage=storage).trials
    assert [trial.state.name for trial in trials] == ["COMPLETE"] * 2
    assert trials[0].params == {} != trials[1].params  # the defaults come first, and only once
    assert "batch_size" not in trials[1].params  # fixed with --hyperparams
    assert list(Path("logs", algo).glob("report_*.csv"))

    run(f"train {study} --trial-id 1")
    model = CLASSES[algo].load(f"logs/{algo}/vac-Circle-v0_1/vac-Circle-v0.zip")
    if algo == "vac_paper":
        assert model.beta == trials[1].params["beta"]
    else:
        assert model.gamma == 1 - trials[1].params["one_minus_gamma"]
    assert "trial 9" in run(f"train {study} --trial-id 9", status=1)


@pytest.mark.parametrize("algo", OWN_ALGOS)
def test_sampled_settings_build_and_convert_back(algo):
    import optuna
    from rl_zoo3 import ALGOS
    from rl_zoo3.hyperparams_opt import HYPERPARAMS_CONVERTER, HYPERPARAMS_SAMPLER

    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed=0))
    for _ in range(5):
        trial = study.ask()
        sampled = HYPERPARAMS_SAMPLER[algo](trial, 0, 1, {})
        assert HYPERPARAMS_CONVERTER[algo](trial.params) == sampled
        model = ALGOS[algo]("MlpPolicy", "CartPole-v1", buffer_size=10, **sampled)
        assert all(getattr(model, key) == sampled[key] for key in sampled.keys() - {"train_freq"})


def test_a_users_own_zoo_script(loaded, monkeypatch):
    from rl_zoo3 import ALGOS
    from rl_zoo3.enjoy import enjoy
    from rl_zoo3.train import train

    assert ALGOS["vac"] is VAC
    monkeypatch.setattr(sys, "argv", f"train.py --algo vac {CIRCLE} {QUICK} residual_mode:clip".split())
    train()
    monkeypatch.setattr(sys, "argv", f"enjoy.py --algo vac {CIRCLE} -f logs --no-render".split())
    enjoy()
    (model,) = loaded
    assert (model.residual_mode, model.replay_buffer.buffer_size) == ("clip", 1)


def test_the_zoos_plot_scripts_read_the_logs(run, monkeypatch):
    import matplotlib
    from matplotlib import pyplot as plt

    def plot(script, flags):
        monkeypatch.setattr(sys, "argv", [script, *f"-a vac -e vac-Circle-v0 -f logs {flags}".split()])
        plt.close("all")
        runpy.run_module(f"rl_zoo3.plots.{script}", run_name="__main__")
        return plt.gca().lines[0].get_ydata()

    run(f"train {CIRCLE} {QUICK} --eval-freq 40 --eval-episodes 2")
    plt.switch_backend("agg")
    with matplotlib.rc_context(), pytest.warns(Warning):  # seaborn restyles plots; Agg cannot show them
        assert len(plot("plot_train", "-w 1")) == 2
        results = np.load("logs/vac/vac-Circle-v0_1/evaluations.npz")["results"]
        assert plot("all_plots", "--no-display") == pytest.approx(results.mean(axis=1))
    plt.close("all")


def test_without_the_extra():
    code = (
        "import sys; sys.modules['rl_zoo3'] = None\n"
        "from sb3_vac import cli, zoo\n"
        "print(cli.main(['train']), cli.main(['enjoy']), cli.main(['tune'])); zoo.register()"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout == "1 1 1\n"
    assert result.stderr.count('pip install ".[zoo]"') == 4
    assert "ImportError" in result.stderr


@pytest.mark.parametrize(
    ("env", "config"), [("Pendulum-v1", {"target_entropy": -1}), ("CartPole-v1", {"formulation": "v"})]
)
def test_the_search_leaves_alone_what_a_config_rules_out(env, config):
    import optuna

    from sb3_vac.zoo import search

    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed=0))
    for _ in range(6):
        trial = study.ask()
        search.describe_run(trial, config | {"policy": "MlpPolicy"}, given=())
        model = VAC("MlpPolicy", env, buffer_size=10, **config, **search.sample("vac", trial, 0, 1, {}))
        assert len(model.policy.critics) == trial.params.get("n_critics", 1)
