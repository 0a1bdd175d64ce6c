"""What the benchmark measures."""

import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch as th
from stable_baselines3 import DQN
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.envs import FakeImageEnv
from stable_baselines3.common.logger import Logger

from benchmarks.speed.race import GOALS, PENDULUM, Race
from benchmarks.speed.timing import Seconds, Timer, timer
from sb3_vac.kernels.jit import aligned
from sb3_vac.kernels.matmul import matmul, new_panel
from sb3_vac.vac import VAC
from sb3_vac.zoo.configs import load_hyperparams, to_model_kwargs

BATCH = 128
_FIRST_SEED = 201  # none that settings were tuned on
_SHARED: dict[str, Any] = {"batch_size": BATCH, "train_freq": 8, "gradient_steps": 4, "learning_starts": 100}
_SHARED |= {"buffer_size": 20_000, "seed": 0, "device": "cpu"}


class Case(NamedTuple):
    title: str
    build: Callable[[], tuple[Timer, Timer]]  # VAC's side, and the yardstick
    speedup: bool = True  # report yardstick / VAC; else VAC / yardstick
    needs: tuple[str, ...] = ()  # optional packages
    cores: int = 1
    fresh: bool = False  # each turn is a new process or a whole run, so there are few turns and no warm-up


def make_model(algo: Any, env: Any, width: int, policy: str = "MlpPolicy", **kwargs: Any) -> Any:
    if isinstance(algo, str):
        package, _, name = algo.partition(".")
        algo = getattr(import_module(package), name)
    networks: dict[str, Any] = {"net_arch": [width, width]}
    if algo is VAC:
        # No yardstick has a novelty bonus, or by default a delayed actor.
        networks["n_critics"] = kwargs.pop("n_critics", 1)
        kwargs = {"novelty_coef": 0, "policy_delay": 1} | kwargs
    model = algo(
        policy, gym.make(env) if isinstance(env, str) else env, policy_kwargs=networks, **_SHARED | kwargs
    )
    model.set_logger(Logger(None, []))
    return model


def learning(model: BaseAlgorithm, steps: int) -> Timer:
    def learn() -> None:
        model.learn(steps, reset_num_timesteps=False)
        model.predict(model._last_obs)  # type: ignore[arg-type]  # waits for what JAX has queued

    return timer(learn, steps)


def _discrete(
    rival: str, width: int, steps: int, backend: str = "auto", delay: int = 1, **shared: Any
) -> tuple[Timer, Timer]:
    ours = make_model(VAC, "CartPole-v1", width, backend=backend, policy_delay=delay, **shared)
    return learning(ours, steps), learning(make_model(rival, "CartPole-v1", width, **shared), steps)


def _continuous(rival: str, env: str, width: int, steps: int) -> tuple[Timer, Timer]:
    return learning(make_model(VAC, env, width, n_critics=2), steps), learning(
        make_model(rival, env, width), steps
    )


def _frames() -> tuple[Timer, Timer]:
    """VAC's defaults. DQN's are the batch and the updates of the Zoo's Atari entry."""
    ours, theirs = (
        algo("CnnPolicy", FakeImageEnv(6, 84, 84, 4, channel_first=True), buffer_size=500, device="cpu")
        for algo in (VAC, DQN)
    )
    return learning(ours.learn(104), 32), learning(theirs.learn(104), 32)


def _at_peak(env: str, width: int, steps: int, **settings: int) -> tuple[Timer, Timer]:
    """Against the step's multiplications, at the rate that BLAS reaches on large matrices."""
    model, square = make_model(VAC, env, width, **settings), np.ones((1024, 1024), np.float32)
    *critics, actor = (
        sum(weight.numel() for weight in head.parameters() if weight.ndim == 2)
        for head in model.policy.trained_heads().values()
    )
    # A pass forward and two back: the critics on s and s', and the actor on s'.
    per_update = 3 * BATCH * (2 * sum(critics) + actor)
    per_step = per_update * model.gradient_steps / model.train_freq.frequency
    return learning(model, steps), timer(lambda: square @ square, round(1024**3 / per_step))


def _predicting(rival: str, env: str) -> tuple[Timer, Timer]:
    def side(algo: Any) -> Timer:
        model, observation = make_model(algo, env, 64).learn(120), gym.make(env).reset(seed=0)[0]
        return timer(lambda: [model.predict(observation, deterministic=True) for _ in range(500)], 500)

    return side(VAC), side(rival)


def _updating(width: int, rows: int = 10_000, batch: int = BATCH, threads: int = 1) -> Timer:
    """Updates from a full buffer of `rows` CartPole transitions."""
    model, rng = make_model(VAC, "CartPole-v1", width, buffer_size=rows), np.random.default_rng(0)
    states = rng.normal(0, 0.05, (rows + 1, 4)).astype(np.float32)
    log = {"observations": states[:-1], "next_observations": states[1:], "rewards": np.ones(rows)}
    log |= {"actions": rng.integers(2, size=rows), "terminations": rng.random(rows) < 0.02}
    model.learn_offline(log | {"truncations": np.zeros(rows, bool)}, 0, conservatism=0)
    model.second_sample, calls = "same", 4_000 // width  # the log's steps are noise

    def train() -> None:
        th.set_num_threads(threads)
        for _ in range(calls):
            model.train(4, batch)

    return timer(train, 4 * calls)


def _products(width: int) -> tuple[Timer, Timer]:
    """Against the 16 products of an update (the critic on s and s', the actor on s'), by the faster means."""
    products: list[tuple[np.ndarray, ...]] = []
    for rows in (2 * BATCH, BATCH):
        for layer, (inputs, outputs) in enumerate([(4, width), (width, width), (width, 2)]):
            x, w, y = aligned(rows, inputs), aligned(outputs, inputs), aligned(rows, outputs)
            products += [(x, w.T, y), (y.T, x, aligned(outputs, inputs))] + [(y, w, x)] * (layer > 0)
    panel, turns = new_panel(max(width, 2 * BATCH)), 10_000 // width
    means = [matmul(*product, panel) for product in products], [partial(np.dot, *each) for each in products]  # type: ignore[call-arg, arg-type]
    ours, blas = (timer(lambda calls=calls: [call() for call in calls * turns], turns) for calls in means)  # type: ignore[misc]
    return _updating(width), lambda: min(ours(), blas())


def _threads(width: int) -> tuple[Timer, Timer]:
    return _updating(width, batch=256, threads=2), _updating(width, batch=256)


def _many_envs() -> tuple[Timer, Timer]:
    many, one = (learning(make_model(VAC, make_vec_env("CartPole-v1", n), 64), 640 * n) for n in (16, 1))
    return many, one


def _tables() -> tuple[Timer, Timer]:
    ours = VAC("TabularPolicy", "vac/Circle-v0", gamma=0.9, seed=0, device="cpu")
    ours.set_logger(Logger(None, []))
    return learning(ours, 3200), learning(make_model(DQN, "vac/Circle-v0", 64, learning_starts=10**9), 3200)


def _process(package: str, algo: str, steps: int, cold: bool) -> Timer:
    """A whole new process that imports `algo` and trains its defaults on CartPole."""
    code = (
        f"import time, torch; torch.set_num_threads(1); from {package} import {algo}; "
        f"{algo}('MlpPolicy', 'CartPole-v1', seed=0, device='cpu').learn({steps}); print(time.process_time())"
    )

    def run() -> Seconds:
        with tempfile.TemporaryDirectory() as empty:
            env, start = os.environ | ({"NUMBA_CACHE_DIR": empty} if cold else {}), time.perf_counter()
            done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, check=True)
            return Seconds(float(done.stdout.split()[-1]), time.perf_counter() - start)

    return run


def _processes(steps: int, cold: bool) -> tuple[Timer, Timer]:
    return _process("sb3_vac", "VAC", steps, cold), _process("stable_baselines3", "DQN", steps, cold)


def _rltools(function: str, *arguments: Any) -> Seconds:
    command = [
        sys.executable,
        "-m",
        "benchmarks.speed.rltools_sac",
        json.dumps([function, *arguments]),
    ]
    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    done = subprocess.run(command, env=os.environ | one_thread, stdout=subprocess.PIPE, text=True)
    if done.returncode:
        raise ChildProcessError(
            f"{done.stdout[-1000:]}\nRLtools did not run. It needs a C++ compiler, Python's headers and "
            "OpenBLAS (on Debian: g++, python3-dev and libopenblas-dev)."
        )
    return Seconds(*json.loads(done.stdout.splitlines()[-1]))


def _rltools_steps(width: int, steps: int, group: int = 1) -> tuple[Timer, Timer]:
    """Both take as many updates as steps. VAC takes `group` of them at a time."""
    ours = make_model(VAC, PENDULUM, width, n_critics=2, train_freq=group, gradient_steps=group)
    settings = {"ACTOR_TRAINING_INTERVAL": getattr(ours, "policy_delay", 1)}
    for network in ("ACTOR", "CRITIC"):
        settings |= {f"{network}_HIDDEN_DIM": width, f"{network}_BATCH_SIZE": BATCH}
    return learning(ours, steps), partial(_rltools, "time_steps", steps, settings)


class _UntilGood(BaseCallback):
    def __init__(self, race: Race) -> None:
        super().__init__()
        self._race = race

    def _act(self, observation: np.ndarray) -> np.ndarray:
        return self.model.predict(observation, deterministic=True)[0]

    def _on_step(self) -> bool:
        return not self._race.is_over(self.num_timesteps, self._act)


def _learner(name: str, env: str, seed: int) -> tuple[BaseAlgorithm, int]:
    """A model and the length of its run. SBX publishes no settings for these tasks, and gets the RL Zoo's."""
    if name == "VAC":
        algo, entry = VAC, load_hyperparams("vac", env if env == PENDULUM else "default")
        entry["n_timesteps"] = GOALS[env].steps
    else:
        kind = "DQN" if isinstance(gym.make(env).action_space, gym.spaces.Discrete) else "SAC"
        algo = getattr(import_module("sbx"), kind)
        entry = load_hyperparams(kind.lower(), env.replace("Hopper-v5", "Hopper-v4"))
    model = algo(env=gym.make(env), seed=seed, device="cpu", **to_model_kwargs(entry))
    model.set_logger(Logger(None, []))
    return model, entry["n_timesteps"]


def _run_to_good_return(name: str, env: str, seed: int) -> Seconds:
    if name == "RLtools":
        return _rltools("time_to_good_return", seed)
    race = Race(gym.make(env), GOALS[env], f"{name}, seed {seed}")
    model, steps = _learner(name, env, seed)
    model.learn(steps, callback=_UntilGood(race))
    return Seconds(*race.seconds)


def _to_good_return(rival: str, env: str) -> tuple[Timer, Timer]:
    def side(name: str) -> Timer:
        seeds = itertools.count(_FIRST_SEED)
        if name != "RLtools":  # so that imports and the kernels' cache stay off the clock
            _learner(name, env, 0)[0].learn(1000)
        return lambda: _run_to_good_return(name, env, next(seeds))

    return side("VAC"), side(rival)


_SB3_DQN, _SB3_SAC, _ROBOT = "stable_baselines3.DQN", "stable_baselines3.SAC", "HalfCheetah-v5"
_EACH_STEP: dict[str, Any] = {"train_freq": 1, "gradient_steps": 1}
CASES: dict[str, Case] = {}
for _width, _steps in ((64, 800), (256, 200)):
    _layers = f"[{_width}, {_width}]"
    _robot = partial(_continuous, "sbx.SAC", _ROBOT, _width, _steps // 2)
    CASES |= {
        f"sbx-dqn{_width}": Case(
            f"SBX's DQN, {_layers}", partial(_discrete, "sbx.DQN", _width, _steps), needs=("sbx",)
        ),
        f"sbx-dqn{_width}-delayed": Case(
            f"SBX's DQN, {_layers}, with VAC's `policy_delay=2`",
            partial(_discrete, "sbx.DQN", _width, _steps, delay=2),
            needs=("sbx",),
        ),
        f"sbx-sac{_width}": Case(f"SBX's SAC on HalfCheetah, {_layers}", _robot, needs=("sbx", "mujoco")),
        f"rltools{_width}": Case(
            f"RLtools' SAC on Pendulum, {_layers}, an update every step",
            partial(_rltools_steps, _width, _steps),
            needs=("rltools",),
        ),
        f"rltools{_width}-grouped": Case(
            f"RLtools' SAC on Pendulum, {_layers}, with VAC's updates in eights",
            partial(_rltools_steps, _width, _steps, 8),
            needs=("rltools",),
        ),
        f"dqn{_width}": Case(
            f"SB3's DQN, {_layers}", partial(_discrete, _SB3_DQN, _width, max(_steps // 2, 120))
        ),
        f"dqn{_width}-each-step": Case(
            f"SB3's DQN, {_layers}, an update every step",
            partial(_discrete, _SB3_DQN, _width, 120, **_EACH_STEP),
        ),
        f"peak-each-step{_width}": Case(
            f"its arithmetic at the core's peak: Pendulum, {_layers}, an update every step",
            partial(_at_peak, PENDULUM, _width, _steps, n_critics=2, **_EACH_STEP),
        ),
        f"peak-grouped{_width}": Case(
            f"the same, {_layers}, with updates in eights",
            partial(_at_peak, PENDULUM, _width, _steps, n_critics=2, train_freq=8, gradient_steps=8),
        ),
        f"peak-discrete{_width}": Case(
            f"the same on CartPole, {_layers}", partial(_at_peak, "CartPole-v1", _width, _steps)
        ),
        f"sac{_width}": Case(
            f"SB3's SAC on Pendulum, {_layers}", partial(_continuous, _SB3_SAC, "Pendulum-v1", _width, 120)
        ),
    }
for _name, _rival, _title, _env in (
    ("rltools-return", "RLtools", "RLtools' SAC", PENDULUM),
    ("sbx-return", "SBX", "SBX's SAC", PENDULUM),
    ("sbx-return-lander", "SBX", "SBX's DQN", "LunarLander-v3"),
    ("sbx-return-hopper", "SBX", "SBX's SAC", "Hopper-v5"),
):
    CASES[_name] = Case(
        f"{_title}, to a return of {GOALS[_env].mean_return} on {_env.partition('-')[0]}",
        partial(_to_good_return, _rival, _env),
        needs=(_rival.lower(), *["mujoco"] * (_env == "Hopper-v5")),
        fresh=True,
    )
CASES |= {
    "dqn64-autograd": Case(
        "SB3's DQN, [64, 64], backend='autograd'", partial(_discrete, _SB3_DQN, 64, 200, "autograd")
    ),
    "cnn": Case("SB3's DQN on four 84×84 frames, each with its defaults", _frames),
    "sbx-predict": Case(
        "SBX's DQN, one predict", partial(_predicting, "sbx.DQN", "CartPole-v1"), needs=("sbx",)
    ),
    "sbx-predict-box": Case(
        "SBX's SAC, one predict", partial(_predicting, "sbx.SAC", "Pendulum-v1"), needs=("sbx",)
    ),
    "predict": Case("SB3's DQN, one predict", partial(_predicting, _SB3_DQN, "CartPole-v1")),
    "table": Case("TabularPolicy against SB3's collection loop alone", _tables),
    "envs": Case("a step with 16 envs against one, [64, 64]", _many_envs),
    "threads256": Case("two threads against one, [256, 256], batch 256", partial(_threads, 256), cores=2),
    "threads64": Case("two threads against one, [64, 64], batch 256", partial(_threads, 64), cores=2),
    "products": Case("an update against its matrix products, [64, 64]", partial(_products, 64), False),
    "products256": Case("an update against its matrix products, [256, 256]", partial(_products, 256), False),
    "buffer": Case(
        "an update from 1,000,000 rows against 10,000", lambda: (_updating(64, 10**6), _updating(64)), False
    ),
    "first-run": Case(
        "SB3's DQN, a first learn(20_000) with no cache", partial(_processes, 20_000, True), fresh=True
    ),
    "start-up": Case(
        "SB3's DQN, a process up to its first updates", partial(_processes, 120, False), False, fresh=True
    ),
}
