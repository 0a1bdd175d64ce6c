"""`sb3-vac benchmark`: VAC's speed beside its yardsticks, as ratios within one run."""

import argparse
import platform
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch as th
from stable_baselines3 import DQN, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from threadpoolctl import threadpool_limits

from sb3_vac.kernels.matmul import matmul
from sb3_vac.replay import BFFReplayBuffer
from sb3_vac.vac import VAC

Timer = Callable[[], float]  # does a stretch of work, and returns its seconds for each unit
BATCH = 128


class Case(NamedTuple):
    title: str
    build: Callable[[], tuple[Timer, Timer]]  # VAC's side, and the yardstick
    speedup: bool = True  # report yardstick / VAC; else VAC / yardstick


def _timer(work: Callable[[], Any], units: int) -> Timer:
    def run() -> float:
        start = time.process_time()  # on one thread this is the wall clock of an idle machine
        work()
        return (time.process_time() - start) / units

    return run


def _learning(model: BaseAlgorithm, steps: int) -> Timer:
    model.set_logger(Logger(None, []))
    return _timer(lambda: model.learn(steps, reset_num_timesteps=False), steps)


def _head_to_head(env: str, rival: Any, width: int, steps: int, **vac_kwargs: Any) -> tuple[Timer, Timer]:
    """Both sides get the same layers, batch and updates per step: VAC's defaults unless given."""
    shared: dict[str, Any] = {"batch_size": BATCH, "seed": 0, "device": "cpu"}
    ours = VAC("MlpPolicy", env, policy_kwargs={"net_arch": [width, width]}, **shared, **vac_kwargs)
    shared |= {"train_freq": ours.train_freq, "gradient_steps": ours.gradient_steps}
    theirs = rival("MlpPolicy", env, policy_kwargs={"net_arch": [width, width]}, **shared)
    return _learning(ours, steps), _learning(theirs, steps)


def _updating(rows: int) -> Timer:
    """Updates from a full buffer of `rows` CartPole transitions."""
    model = VAC(
        "MlpPolicy", "CartPole-v1", buffer_size=rows, policy_kwargs={"net_arch": [64, 64]}, device="cpu"
    )
    rng = np.random.default_rng(0)
    states = rng.normal(0, 0.05, (rows + 1, 4)).astype(np.float32)
    log = {"observations": states[:-1], "next_observations": states[1:], "rewards": np.ones(rows)}
    log |= {"actions": rng.integers(2, size=rows), "terminations": rng.random(rows) < 0.02}
    model.set_logger(Logger(None, []))
    model.learn_offline(log | {"truncations": np.zeros(rows, bool)}, 0)
    assert isinstance(model.replay_buffer, BFFReplayBuffer) and model.replay_buffer.full
    steps = model.gradient_steps

    def train() -> None:
        for _ in range(100):
            model.train(steps, BATCH)

    return _timer(train, 100 * steps)


def _matrix_products() -> Timer:
    """The products of one update (the critic on s and s', the actor on s'), by the faster of two means."""
    products: list[tuple[Any, ...]] = []
    for rows in (2 * BATCH, BATCH):
        for layer, (inputs, outputs) in enumerate([(4, 64), (64, 64), (64, 2)]):
            shapes = (rows, inputs), (outputs, inputs), (rows, outputs)
            x, w, y = (np.ones(shape, np.float32) for shape in shapes)
            products += [(x, False, w, True, y.copy()), (y, True, x, False, w.copy())]
            products += [(y, False, w, False, x.copy())] * (layer > 0)
    dots = [(a.T if a_t else a, b.T if b_t else b, c) for a, a_t, b, b_t, c in products]
    ours = _timer(lambda: [matmul(*product) for product in products * 400], 400)
    blas = _timer(lambda: [np.dot(*product) for product in dots * 400], 400)
    return lambda: min(ours(), blas())


def _tables() -> tuple[Timer, Timer]:
    ours = VAC("TabularPolicy", "vac/Circle-v0", gamma=0.9, seed=0, device="cpu")
    collector = DQN("MlpPolicy", "vac/Circle-v0", learning_starts=10**9, seed=0, device="cpu")
    return _learning(ours, 3200), _learning(collector, 3200)


CASES = {
    "dqn64": Case("learn() against DQN, [64, 64]", partial(_head_to_head, "CartPole-v1", DQN, 64, 400)),
    "dqn64-each-step": Case(
        "the same, with train_freq=1", partial(_head_to_head, "CartPole-v1", DQN, 64, 200, train_freq=1)
    ),
    "dqn64-autograd": Case(
        "the same, with backend='autograd'",
        partial(_head_to_head, "CartPole-v1", DQN, 64, 200, backend="autograd"),
    ),
    "dqn256": Case("learn() against DQN, [256, 256]", partial(_head_to_head, "CartPole-v1", DQN, 256, 200)),
    "sac64": Case("learn() against SAC, [64, 64]", partial(_head_to_head, "Pendulum-v1", SAC, 64, 120)),
    "sac256": Case("learn() against SAC, [256, 256]", partial(_head_to_head, "Pendulum-v1", SAC, 256, 120)),
    "table": Case("TabularPolicy learn() against SB3's collection loop", _tables),
    "products": Case(
        "update against its matrix products", lambda: (_updating(10_000), _matrix_products()), False
    ),
    "buffer": Case(
        "update, buffer of 1,000,000 against 10,000", lambda: (_updating(10**6), _updating(10**4)), False
    ),
}

# Everything up to and including the first update, less SB3's import and torch's lazy optimizer imports.
_START_UP = """
import time, stable_baselines3, torch
torch.set_num_threads(1)
torch.optim.Adam([torch.zeros(1, requires_grad=True)])
start = time.process_time()
from sb3_vac import VAC
imported = time.process_time()
VAC("MlpPolicy", "CartPole-v1", device="cpu").learn(120)
print(imported - start, time.process_time() - start)
"""


def measure(case: Case, repeats: int) -> tuple[float, float, float]:
    """Median seconds of both sides, and the median ratio of turns taken back to back."""
    ours, theirs = case.build()
    ours(), theirs()
    turns = [(ours(), theirs()) for _ in range(repeats)]
    ratio = statistics.median(b / a if case.speedup else a / b for a, b in turns)
    return statistics.median(a for a, _ in turns), statistics.median(b for _, b in turns), ratio


def _start_up(repeats: int) -> list[float]:
    command = [sys.executable, "-c", _START_UP]
    runs = [
        subprocess.run(command, capture_output=True, check=True).stdout.split() for _ in range(repeats + 1)
    ]
    return [statistics.median(map(float, column)) for column in zip(*runs[1:], strict=True)]


def main(argv: Sequence[str]) -> int:
    names = [*CASES, "start-up"]
    parser = argparse.ArgumentParser(prog="sb3-vac benchmark", description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=names, default=names, metavar="CASE", help=", ".join(names)
    )
    parser.add_argument("--repeats", type=int, default=7, help="turns for each side (default: 7)")
    args = parser.parse_args(argv)
    if args.repeats < 1:
        parser.error("--repeats must be at least 1")

    print(f"{platform.machine()}, Python {platform.python_version()}, torch {th.__version__}, one thread\n")
    print("| Case | VAC, µs | Yardstick, µs | Ratio |\n|---|---|---|---|")
    threads = th.get_num_threads()
    th.set_num_threads(1)
    try:
        with threadpool_limits(1):
            for case in (CASES[name] for name in args.only if name in CASES):
                ours, theirs, ratio = measure(case, args.repeats)
                verdict = f"{ratio:.2f}× the {'speed' if case.speedup else 'time'}"
                print(f"| {case.title} | {ours * 1e6:.0f} | {theirs * 1e6:.0f} | {verdict} |", flush=True)
    finally:
        th.set_num_threads(threads)
    if "start-up" in args.only:
        imported, updated = _start_up(min(args.repeats, 3))
        print(
            f"\nStart-up added to SB3's: {imported:.2f} s to import VAC, {updated:.2f} s to the first update."
        )
    return 0
