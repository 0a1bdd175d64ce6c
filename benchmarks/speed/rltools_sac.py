"""RLtools' SAC on Pendulum, as a program that prints its CPU and wall seconds.

It has a process to itself: RLtools refuses to share one with torch, and its library is built with
-ffast-math, which changes the arithmetic of whoever loads it. It compiles once for each set of settings.
"""

import hashlib
import json
import sys
import time
from functools import partial
from typing import Any

import gymnasium as gym

from benchmarks.speed.race import GOALS, PENDULUM, Race

_WARM_UP_STEPS = 200  # past its first updates


def _env(seed: int) -> gym.Env:
    env: gym.Env = gym.wrappers.RescaleAction(gym.make(PENDULUM), -1, 1)  # type: ignore[arg-type]
    env.reset(seed=seed)
    return env


def _compiled(seed: int, settings: dict[str, Any]) -> Any:
    import rltools

    name = "sb3_vac_" + hashlib.sha256(repr(settings).encode()).hexdigest()[:8]
    # Without a BLAS it would fall back to plain loops, and be no fair yardstick.
    options = {"enable_evaluation": False, "force_blas": True, "interface_name": name}
    return rltools.SAC(partial(_env, seed), **options, **settings)


def time_steps(steps: int, settings: dict[str, Any]) -> list[float]:
    state = _compiled(0, settings).State(0)
    for _ in range(_WARM_UP_STEPS):
        state.step()
    cpu, wall = time.process_time(), time.perf_counter()
    for _ in range(steps):
        state.step()
    return [(time.process_time() - cpu) / steps, (time.perf_counter() - wall) / steps]


def time_to_good_return(seed: int) -> list[float]:
    """With its defaults, which are the settings of its own Pendulum example."""
    module = _compiled(seed, {})
    race = Race(_env(seed), GOALS[PENDULUM], f"RLtools, seed {seed}")
    state, steps = module.State(seed), 1
    while not (state.step() or race.is_over(steps, state.action)):
        steps += 1
    return race.seconds


if __name__ == "__main__":
    function, *arguments = json.loads(sys.argv[1])
    print("\n" + json.dumps(globals()[function](*arguments)))
