"""Do one run: train, with evaluations off the clock."""

import platform
import random
import re
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.utils import set_random_seed
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize

from sb3_vac.callbacks import evaluate_exact
from sb3_vac.common.masks import MaskedModel, MaskTracker
from sb3_vac.experiments.compare.building import make_callbacks, make_model, make_venv
from sb3_vac.experiments.compare.records import Result, Run

Episode = tuple[float, int]  # its return and its length

_PACKAGES = ("sb3-vac", "stable-baselines3", "sb3-contrib", "rl-zoo3", "gymnasium", "torch", "numpy", "numba")
_warmed_up: set[str] = set()


def first_episode_seed(run_seed: int) -> int:
    """Episode i is seeded with this plus i: alike for every algorithm, and far from the training seeds."""
    return int(np.random.SeedSequence(run_seed).generate_state(1)[0] >> 1)


@contextmanager
def own_randomness(seed: int) -> Iterator[None]:
    """Seed the global generators, which some envs draw from, and put them back afterwards."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    with torch.random.fork_rng(devices=[]):
        set_random_seed(seed)
        try:
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)


def episode_returns(
    model: BaseAlgorithm, env: VecEnv, seed: int, episodes: int, max_steps: int
) -> list[float]:
    """Undiscounted returns of the episodes that `play_episodes` plays."""
    return [total for total, _ in play_episodes(model, env, seed, episodes, max_steps)]


def play_episodes(
    model: BaseAlgorithm, env: VecEnv, seed: int, episodes: int, max_steps: int
) -> list[Episode]:
    """The episodes seeded `seed`, `seed + 1`, ..., one batch of envs at a time."""
    source, target = model.get_vec_normalize_env(), unwrap_vec_normalize(env)
    if source is not None and target is not None and target.norm_obs:
        target.obs_rms = source.obs_rms
    played: list[Episode] = []
    tracker = MaskTracker(env)
    with own_randomness(seed):
        while len(played) < episodes:
            env.seed(seed + len(played))
            played += _play_batch(MaskedModel(model, tracker), tracker, max_steps)
    return played[:episodes]


def _play_batch(model: MaskedModel, env: VecEnv, max_steps: int) -> list[Episode]:
    # Rewards are read from the Monitor, which lies beneath any wrapper that reshapes them.
    observations: Any = env.reset()
    state, starts = None, np.ones(env.num_envs, dtype=bool)
    totals: dict[int, Episode] = {}
    for _ in range(max_steps):
        actions, state = model.predict(observations, state, starts, deterministic=True)
        observations, _, starts, infos = env.step(actions)
        for index in np.flatnonzero(starts).tolist():
            if "episode" in infos[index]:
                totals.setdefault(index, (infos[index]["episode"]["r"], infos[index]["episode"]["l"]))
        if len(totals) == env.num_envs:
            break
    so_far = env.get_attr("rewards")
    return [
        totals.get(index, (float(sum(so_far[index])), len(so_far[index]))) for index in range(env.num_envs)
    ]


class Stopwatch:
    """Wall-clock and process CPU seconds since its creation, less the pauses."""

    def __init__(self) -> None:
        self._origin = self._now()

    @staticmethod
    def _now() -> np.ndarray:
        return np.array([time.perf_counter(), time.process_time()])

    @contextmanager
    def paused(self) -> Iterator[list[float]]:
        reading = self._now() - self._origin
        yield reading.round(4).tolist()
        self._origin = self._now() - reading


class _Recorder(BaseCallback):
    """Records the learning curve and ends training at the budget, which SB3 would round up to a rollout."""

    def __init__(self, run: Run, env: VecEnv, on_progress: Callable[[int], None]) -> None:
        super().__init__()
        self.run, self.env, self.on_progress = run, env, on_progress
        self.curve: dict[str, list[float]] = {}
        self.untrained_points = 0
        self._first_weights: torch.Tensor | None = None
        self._due = 0
        self._gap_gamma = run.gap_gamma
        self._stopwatch = Stopwatch()

    def _on_step(self) -> bool:
        # One step late, so that the policy has learned from every step up to the point.
        while self._due < min(self.num_timesteps, self.run.steps):
            self.record(self._due, self.run.eval_episodes)
            self._due += self.run.eval_freq
        return self.num_timesteps <= self.run.steps

    def record(self, step: int, episodes: int) -> list[float]:
        run = self.run
        with self._stopwatch.paused() as (wall, cpu):
            seed = first_episode_seed(run.seed)
            played = play_episodes(
                self.model, self.env, seed, max(episodes, run.eval_episodes), run.eval_max_steps
            )
            returns, self.lengths = (
                [float(total) for total, _ in played],
                [int(steps) for _, steps in played[:episodes]],
            )
            if not np.isfinite(returns).all():
                raise FloatingPointError(f"an evaluation episode at step {step} has no finite return")
            mean = round(float(np.mean(returns[: run.eval_episodes])), 6)
            self._note_if_untrained()
            point = {"steps": step, "wall_seconds": wall, "cpu_seconds": cpu, "return": mean}
            for name, value in point.items():
                self.curve.setdefault(name, []).append(value)
            if self._gap_gamma is not None:
                with own_randomness(seed):
                    self._record_gap()
            self.on_progress(step)
        return [round(value, 6) for value in returns[:episodes]]

    def _note_if_untrained(self) -> None:
        if self.untrained_points < len(self.curve.get("steps", [])):
            return
        weights = torch.cat([part.detach().reshape(-1) for part in self.model.policy.parameters()])
        if self._first_weights is None:
            self._first_weights = weights
        self.untrained_points += torch.equal(weights, self._first_weights)

    def _record_gap(self) -> None:
        try:
            gap = evaluate_exact(self.model, self.env, gamma=self._gap_gamma).relative_value_gap
            if not np.isfinite(gap):
                raise ValueError("the optimal value is 0, so a gap cannot be a share of it")
        except ValueError as error:  # such as a policy with memory; its returns still count
            warnings.warn(f"No value gap for {self.run.algo}: {error}", stacklevel=1)
            self._gap_gamma = None
            self.curve.pop("value_gap", None)
        else:
            self.curve.setdefault("value_gap", []).append(float(f"{gap:.6g}"))


class _StopAt(BaseCallback):
    def __init__(self, steps: int) -> None:
        super().__init__()
        self.steps = steps

    def _on_step(self) -> bool:
        return self.num_timesteps <= self.steps


def _warm_up(run: Run) -> None:
    """Train a throwaway model briefly, so that lazy imports and compilation stay off the clock."""
    key = replace(run, seed=0).digest
    if key in _warmed_up:
        return
    with warnings.catch_warnings(), closing(make_venv(run)) as env:
        warnings.simplefilter("ignore")
        model = make_model(run, env)
        steps = 1  # an on-policy algorithm rounds this up to a rollout
        if isinstance(model, OffPolicyAlgorithm):
            model.learning_starts = min(model.learning_starts, 1000)
            if getattr(model, "replay_ratio", None) is None:
                model.gradient_steps = 1
            steps = model.learning_starts + 64
        model.learn(min(steps, run.steps), callback=_StopAt(run.steps))
    _warmed_up.add(key)


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return versions


def _processor() -> str:
    with suppress(OSError):  # only Linux has the file, and there `platform` knows no model
        if found := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text()):
            return found[1]
    return platform.processor() or platform.machine()


def _describe(model: BaseAlgorithm) -> dict[str, object]:
    """The size of what was trained, and how much, without which a time says little."""
    widths = {}
    for name, module in model.policy.named_modules():
        if isinstance(module, torch.nn.Sequential) and "target" not in name:
            layers = [layer.out_features for layer in module if isinstance(layer, torch.nn.Linear)]
            hidden = layers[:-1] if len(module) and isinstance(module[-1], torch.nn.Linear) else layers
            widths[name.removesuffix(".layers").removeprefix("mlp_extractor.").split(".")[0]] = hidden
    weights = [weight for name, weight in model.policy.named_parameters() if "target" not in name]
    return {
        "layers": "; ".join(f"{name} {hidden}" for name, hidden in widths.items() if hidden),
        "parameters": sum(weight.numel() for weight in weights),
        "updates": model._n_updates,
    }


def train(run: Run, on_progress: Callable[[int], None] = lambda step: None) -> Result:
    """Train one model and return its curve, its final policy's returns and what it ran on."""
    _warm_up(run)
    with closing(make_venv(run)) as env, closing(make_venv(run, evaluation=True)) as eval_env:
        callbacks = make_callbacks(run)
        recorder = _Recorder(run, eval_env, on_progress)
        model = make_model(run, env)
        model.learn(run.steps, callback=[recorder, *callbacks])
        final_returns = recorder.record(run.steps, run.final_episodes)
    return {
        "versions": _versions(),
        "platform": f"{platform.system()} {platform.machine()}",
        "processor": _processor(),
        "curve": recorder.curve,
        "untrained_points": recorder.untrained_points,
        "final_returns": final_returns,
        "final_lengths": recorder.lengths,
        "model": _describe(model),
    }
