"""Every shipped entry, through each command that reads it, on an env that needs no extra."""

import subprocess
import sys
from pathlib import Path

import pytest
from ruamel.yaml import YAML

pytest.importorskip("rl_zoo3")
CONFIGS = Path(__file__).parents[2] / "zoo_configs"
SCRIPT = """
import sys
from sb3_vac.cli import main
from sb3_vac.cli.compare import make_parser
from sb3_vac.experiments.compare.planning import Request, plan
from sb3_vac.experiments.compare.training import train

for line in sys.stdin:
    algo, env, file = line.split()
    print(line, file=sys.stderr)
    common = f"--algo {algo} --env {env} --conf-file {file} -n 8 --verbose 0"
    assert not main(f"train {common} --eval-freq -1".split())
    if algo != "vac_paper":  # the paper's settings are not searched
        assert not main(f"tune {common} --n-trials 1 --n-evaluations 1 --eval-episodes 1".split())
    flags = f"--env {env} --algos {algo}@{file} --steps 8 --eval-freq 8 --eval-episodes 1 --eval-max-steps 3"
    assert train(plan(Request(**vars(make_parser().parse_args(flags.split()))),
    "")[0].shared)["final_returns"]
"""


def stand_in(name, entry):
    if entry["policy"] == "TabularPolicy":
        return "vac/Circle-v0"
    return (
        "Pendulum-v1" if name.split("-")[0] in ("Pendulum", "BipedalWalker", "HalfCheetah") else "CartPole-v1"
    )


def test_each_distinct_entry_trains_tunes_and_is_compared(tmp_path):
    yaml, lines, seen = YAML(typ="safe"), [], []
    for path in sorted(CONFIGS.glob("*.yml")):
        for name, entry in yaml.load(path).items():
            if name != "atari" and (key := (path.stem, entry | {"n_timesteps": 0})) not in seen:  # needs ALE
                seen.append(key)
                env, file = stand_in(name, entry), f"entry{len(seen)}.yml"
                yaml.dump({env: entry}, tmp_path / file)
                lines.append(f"{path.stem} {env} {file}\n")
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, input="".join(lines), capture_output=True, text=True
    )
    assert len(lines) > 8 and done.returncode == 0, done.stderr[-2000:]
