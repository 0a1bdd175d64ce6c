"""Score a deterministic policy on seeded episodes, without disturbing its training."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.utils import set_random_seed
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize

from sb3_vac.common.masks import MaskedModel, MaskTracker

Episode = tuple[float, int]  # its return and its length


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
