"""What else users call, on a small and a large input: beside SB3, or beside the plain case."""

import io
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd
from gymnasium import spaces
from stable_baselines3 import DQN, HerReplayBuffer
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.envs import BitFlippingEnv

from benchmarks.speed.cases import Case, learning, make_model
from benchmarks.speed.timing import Timer, timer
from sb3_vac import VAC
from sb3_vac.offline import estimate_value, read_log

Pair = tuple[Timer, Timer]


class Noise(gym.Env):
    """`size` random numbers a step, whole or in so many `parts`. It costs next to nothing."""

    def __init__(self, size: int, actions: spaces.Space, parts: int = 0) -> None:
        box = spaces.Box(-1, 1, (size // max(parts, 1),))
        self.observation_space = spaces.Dict({f"p{k}": box for k in range(parts)}) if parts else box
        self.action_space, self._steps = actions, 0
        self.observation_space.seed(0)
        self._rows = [self.observation_space.sample() for _ in range(997)]

    def reset(self, **_: Any) -> Any:
        return self._rows[self._steps % 997], {}

    def step(self, action: object) -> Any:
        self._steps += 1
        return self._rows[self._steps % 997], self._steps % 3, False, self._steps % 200 == 0, {}


class Masked(Noise):
    def action_masks(self) -> np.ndarray:
        return (np.arange(self.action_space.n) + self._steps) % 3 > 0


def _beside_plain(env: gym.Env, plain: gym.Env, **settings: int) -> Pair:
    return learning(VAC("MlpPolicy", env, **settings), 800), learning(VAC("MlpPolicy", plain), 800)


def _history(size: int) -> Pair:
    return _beside_plain(*(Noise(size, spaces.Discrete(4)) for _ in range(2)), history=4)


def _masks(count: int) -> Pair:
    return _beside_plain(Masked(8, spaces.Discrete(count)), Noise(8, spaces.Discrete(count)))


def _parts(count: int) -> Pair:
    return _beside_plain(Noise(4 * count, spaces.Discrete(4), count), Noise(4 * count, spaces.Discrete(4)))


def _mixed(choices: int) -> Pair:
    box = spaces.Box(-1, 1, (2,))
    return _beside_plain(Noise(8, spaces.Dict(a=spaces.Discrete(choices), b=box)), Noise(8, box))


def _hindsight(bits: int) -> Pair:
    ours, theirs = (
        make_model(algo, BitFlippingEnv(bits), 64, "MultiInputPolicy", replay_buffer_class=HerReplayBuffer)
        for algo in (VAC, DQN)
    )
    return learning(ours, 240), learning(theirs, 240)


def _envs(size: int) -> Pair:
    ours, theirs = (
        make_model(algo, make_vec_env(partial(Noise, size, spaces.Discrete(4)), 64), 64)
        for algo in (VAC, DQN)
    )
    return learning(ours, 5120), learning(theirs, 5120)


def _trained(width: int) -> list[Any]:
    return [make_model(algo, Noise(16, spaces.Discrete(4)), width).learn(120) for algo in (VAC, DQN)]


def _predict(rows: int) -> Pair:
    observations = np.random.default_rng(0).random((rows, 16), np.float32)
    ours, theirs = (timer(partial(m.predict, observations, deterministic=True), 1) for m in _trained(64))
    return ours, theirs


def _save(width: int) -> Pair:
    ours, theirs = (timer(lambda model=model: model.save(io.BytesIO()), 1) for model in _trained(width))
    return ours, theirs


def _load(width: int) -> Pair:
    def side(model: Any) -> Timer:
        model.save(file := io.BytesIO())
        return timer(lambda: type(model).load(io.BytesIO(file.getvalue()), device="cpu"), 1)

    ours, theirs = map(side, _trained(width))
    return ours, theirs


def _decisions(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, 8)), columns=[f"obs_{k}" for k in range(8)])
    actions = rng.integers(3, size=rows)
    return frame.assign(
        action=actions, reward=actions * frame["obs_0"] + rng.normal(size=rows), terminated=True
    )


def _tenfold(rows: int, estimates: bool) -> Pair:
    def side(count: int) -> Timer:
        read = partial(read_log, _decisions(count), verbose=False)
        if not estimates:
            return timer(read, 1)
        return timer(partial(estimate_value, lambda cases: 2 * (cases["obs_0"] > 0), read()), 1)

    return side(rows), side(rows // 10)


# Each case's title, what builds it, its two sizes, and whether the yardstick is SB3's DQN.
_FEATURES = {
    "history": ("no `history=4`, {} observations", _history, (4, 64), False),
    "masks": ("no masks, {} actions", _masks, (4, 500), False),
    "dict": ("a `Box`, for a `Dict` of {} parts", _parts, (2, 32), False),
    "mixed": ("`Box` actions, without {} choices beside them", _mixed, (2, 8), False),
    "her": ("SB3's DQN with hindsight, {} bits", _hindsight, (8, 40), True),
    "64-envs": ("SB3's DQN on 64 envs, {} observations", _envs, (4, 256), True),
    "predict": ("SB3's DQN, `predict` of {:,} rows", _predict, (1000, 100_000), True),
    "save": ("SB3's DQN, `save`, width {}", _save, (64, 1024), True),
    "load": ("SB3's DQN, `load`, width {}", _load, (64, 1024), True),
    "read": ("a tenth of {:,} rows, `read_log`", partial(_tenfold, estimates=False), (10**4, 10**6), False),
    "estimate": (
        "a tenth of {:,} rows, `estimate_value`",
        partial(_tenfold, estimates=True),
        (10**4, 10**5),
        False,
    ),
}
FEATURES = {
    f"{name}-{size}": Case(title.format(size), partial(build, size), speedup)
    for name, (title, build, sizes, speedup) in _FEATURES.items()
    for size in sizes
}
