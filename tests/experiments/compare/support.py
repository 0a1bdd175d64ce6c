"""Small runs, made-up results and a user's env, for the tests of `sb3-vac compare`."""

import json
from dataclasses import replace

from sb3_vac.cli.compare import make_parser
from sb3_vac.experiments.compare.planning import Request, plan
from sb3_vac.experiments.compare.records import Run

TINY = ["--steps", "20", "--eval-freq", "10", "--eval-episodes", "2", "--final-episodes", "2"]

# The training env's seed is the run's, so FATES can single out one run:
# it raises, crashes, or hangs until the file that its fate names exists.
USER_ENV = """
import os, pathlib, time
import gymnasium as gym
from corridor_rules import LENGTH

FATES = {fates}

class Corridor(gym.Env):
    observation_space = gym.spaces.Discrete(LENGTH + 1)
    action_space = gym.spaces.Discrete(2)

    def __init__(self, pay=1.0):
        self.pay, self.fate = pay, None

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        if seed is not None:
            self.fate = FATES.get(seed)
            print("chatter on standard output")
        self.place = 0
        return 0, {{}}

    def step(self, action):
        if self.fate == "raise":
            raise RuntimeError("the <floor> gave way")
        if self.fate == "crash":
            os._exit(7)
        while self.fate and not pathlib.Path(self.fate).exists():
            pathlib.Path(f"{{os.getpid()}}.hanging").touch()
            time.sleep(0.05)
        self.place += 1
        return self.place, self.pay, self.place == LENGTH, False, {{}}
"""


def write_user_env(folder, fates=None):
    """Every episode returns 3 times `pay`. The env needs a second module of the user's."""
    (folder / "corridor_rules.py").write_text("LENGTH = 3\n")
    (folder / "corridor.py").write_text(USER_ENV.format(fates=fates or {}))


def make_run(**changes):
    run = Run("CartPole-v1", {}, "a2c", {"policy": "MlpPolicy"}, 0, 60, 20, 2, 3, 500, None)
    return replace(run, **changes)


def planned(*argv):
    return plan(Request(**vars(make_parser().parse_args(argv))), "sb3-vac compare")[0]


def make_result(returns=(0, 50, 100), final=100, **versions):
    points = range(len(returns))
    curve = {
        "steps": [10 * i for i in points],
        "wall_seconds": [0.1 + 7 * i for i in points],
        "cpu_seconds": [0.1 + 3 * i for i in points],
        "return": list(returns),
    }
    return {"versions": {"torch": "2.8", **versions}, "curve": curve, "final_returns": [final - 1, final + 1]}


def saved_runs(folder):
    """The folder's result files, by seed."""
    records = [json.loads(path.read_text()) for path in folder.glob("runs/*.json")]
    return {record["settings"]["seed"]: record for record in records}
