"""Does the gradient through the next value keep Q bounded where temporal differences diverge?

It trains VAC at several values of φ (`bootstrap_grad_weight`) and prints Markdown tables. Runs that the
record holds are not repeated.
"""

import argparse
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch as th

from benchmarks.offline.logs import Arrays, balance, mean_return, record, swing_up
from sb3_vac import VAC
from sb3_vac.offline import read_log

POINTS = 10
# `VAC.paper` turns every extension off, so no default enters. These hold for every task.
SHARED: dict[str, Any] = {
    "gamma": 0.99,
    "n_steps": 1,
    "residual_mode": "flip",
    "second_sample": "same",
    "actor_update": "auto",  # natural for discrete actions, the gradient for a Box
    "policy_delay": 1,
    "recency": False,
    "buffer_size": 10_000,
    "replay_buffer_kwargs": {"sequential": False},
    "device": "cpu",
}
PLAIN = dict.fromkeys(("layer_norm", "batch_norm", "normalize_observations", "scale_values"), False)
LINEAR: dict[str, Any] = {
    "beta": 1e6,  # so that the −Q term adds little
    "learning_rate": 0.2 / 1e6,
    "actor_learning_rate": 0.1,
    "ent_coef": 0.0,
    "batch_size": 256,
    "backend": "autograd",
    "policy_kwargs": PLAIN | {"net_arch": [], "optimizer_class": th.optim.SGD},
}
NETWORK: dict[str, Any] = {
    "beta": 1e4,
    "learning_rate": 1e-3,
    "ent_coef": 0.05,
    "batch_size": 64,
    "policy_kwargs": PLAIN | {"net_arch": [64, 64], "optimizer_class": th.optim.Adam},
}
BATCH_NORM = {
    "batch_norm": True,
    "unit_weights": True,
    "actor_init_scale": 0.1,
    "adam_beta1": 0.5,
    "log_std_init": -3.38,
}
# name: φ, and the critic's normalisation
VARIANTS: dict[str, tuple[float, dict[str, Any]]] = {
    **{f"{phi:g}": (phi, {}) for phi in (0.0, 0.05, 0.2, 1.0)},
    "0, layer norm": (0.0, {"layer_norm": True}),
    "0, batch norm": (0.0, BATCH_NORM),
}


class Task(NamedTuple):
    env_id: str
    log: Callable[[gym.Env, int], Arrays]
    settings: dict[str, Any]
    updates: int


def baird_log(env: gym.Env, seed: int) -> Arrays:
    """Baird's behaviour policy takes the solid action one time in seven, so all states are equally common."""
    rng = np.random.default_rng([seed, 1])
    return record(env, lambda states: (rng.random(len(states)) < 1 / 7).astype(int), 5000, seed)


TASKS = {
    "baird": Task("vac/Baird-v0", baird_log, LINEAR, 2000),
    "cartpole": Task("CartPole-v1", lambda env, seed: record(env, balance, 2000, seed), NETWORK, 10_000),
    "pendulum": Task("Pendulum-v1", lambda env, seed: record(env, swing_up, 2000, seed), NETWORK, 10_000),
}


def build(task: Task, phi: float, norm: dict[str, Any], seed: int) -> tuple[VAC, Arrays]:
    """A model with the task's log in its replay buffer, and that log."""
    env = gym.make(task.env_id)
    log, settings = task.log(env, seed), SHARED | task.settings
    settings["policy_kwargs"] = settings["policy_kwargs"] | {"n_critics": 1} | norm
    model = VAC.paper("MlpPolicy", env, bootstrap_grad_weight=phi, seed=seed, **settings)
    model.learn_offline(read_log(log, like=model, verbose=False), 0, conservatism=0)
    if task.settings is LINEAR:  # Baird's starting weights, under which the solid action looks best
        weights, biases = model.policy.critic.parameters()
        weights.data[:], weights.data[1, 6], biases.data[:] = 1, 10, 0
    return model, log


def largest_value(model: VAC, observations: np.ndarray) -> float:
    """The largest |Q| of the policy's own actions in the log's states."""
    actions = model.predict(observations, deterministic=True)[0]
    return float(np.abs(model.q_values(observations, actions)).max())


def run(name: str, variant: str, seed: int) -> dict[str, Any]:
    task, start = TASKS[name], time.process_time()
    model, log = build(task, *VARIANTS[variant], seed)
    sizes = [largest_value(model, log["observations"])]
    for _ in range(POINTS):  # not `learn_offline`, which may stop early: the divergence is what is measured
        model.train(task.updates // POINTS, model.batch_size)
        sizes.append(largest_value(model, log["observations"]))
    score = mean_return(task.env_id, lambda states: model.predict(states, deterministic=True)[0], episodes=5)
    found = {"largest_q": [float(f"{size:.4g}") for size in sizes], "return": round(score, 1)}
    seconds = round(time.process_time() - start, 1)
    return {"task": name, "variant": variant, "seed": seed, **found, "seconds": seconds}


def _short(size: float) -> str:
    return f"{size:.1e}".replace("e+0", "e") if size >= 1000 else f"{size:.3g}"


def table(runs: list[dict[str, Any]]) -> str:
    """A figure for each seed."""
    columns = {
        "Largest value at the end": lambda run: _short(run["largest_q"][-1]),
        "Largest on the way": lambda run: _short(max(run["largest_q"])),
    }
    if any(run["return"] for run in runs):
        columns["Return"] = lambda run: f"{run['return']:.0f}"
    lines = [["φ", *columns], ["---"] * (len(columns) + 1)]
    for variant in dict.fromkeys(run["variant"] for run in runs):
        own = [run for run in runs if run["variant"] == variant]
        lines.append([variant, *(", ".join(map(cell, own)) for cell in columns.values())])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(200, 205)))
    parser.add_argument("--record", type=Path, default=Path("results/divergence.jsonl"))
    args = parser.parse_args()
    th.set_num_threads(1)
    lines = args.record.read_text(encoding="utf-8").splitlines() if args.record.exists() else []
    done = {(run["task"], run["variant"], run["seed"]): run for run in map(json.loads, lines)}
    for name in args.only:
        # A linear critic has no hidden layer to normalise.
        variants = [v for v, (_, norm) in VARIANTS.items() if not (norm and TASKS[name].settings is LINEAR)]
        wanted = [(name, variant, seed) for variant in variants for seed in args.seeds]
        for key in wanted:
            if key not in done:
                done[key] = run(*key)
                with args.record.open("a", encoding="utf-8") as file:
                    file.write(json.dumps(done[key]) + "\n")
        print(f"{name}\n\n{table([done[key] for key in wanted])}\n", flush=True)


if __name__ == "__main__":
    main()
