"""Which stored runs count as those that a command asks for."""

import csv
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from sb3_vac.cli.compare import main
from sb3_vac.experiments.compare import fingerprints
from sb3_vac.experiments.compare.records import save_result
from sb3_vac.experiments.compare.running import load_finished
from sb3_vac.experiments.compare.user_code import sources_reached
from sb3_vac.zoo import configs
from tests.experiments.compare.support import make_result, planned, write_user_env

FORMAT_1 = Path(__file__).parents[2] / "fixtures" / "format_1_more" / "compare"
MADE_BY = "--env CartPole-v1 --algos vac dqn --seeds 2 --steps 200 --eval-freq 100 --final-episodes 2"


def digests(*flags):
    return [entrant.runs[0].digest for entrant in planned(*flags).entrants]


def test_a_change_of_our_code_makes_other_runs_of_our_algorithms_only(tmp_path, monkeypatch):
    flags = ["--env", "CartPole-v1", "--algos", "vac", "sb3_vac.NPG", "dqn", "stable_baselines3.PPO"]
    before = digests(*flags)
    ignored = shutil.ignore_patterns("__pycache__")
    copy = shutil.copytree(fingerprints._PACKAGE, tmp_path / "elsewhere", ignore=ignored)
    monkeypatch.setattr(fingerprints, "_PACKAGE", copy)
    monkeypatch.setattr(fingerprints, "own_code", fingerprints.own_code.__wrapped__)
    (copy / "cli" / "solve.py").write_text("")
    assert digests(*flags) == before
    (copy / "kernels" / "jit.py").write_text("")
    assert [digest in before for digest in digests(*flags)] == [False, False, True, True]


def test_a_change_of_a_module_that_the_env_imports_makes_other_runs(tmp_path):
    write_user_env(tmp_path)
    flags = ["--env", "corridor.py:Corridor", "--algos", "dqn@defaults"]
    before = digests(*flags)
    (tmp_path / "corridor_rules.py").write_text("LENGTH = 4\n")
    assert digests(*flags) != before


def test_imports_inside_functions_and_relative_ones_are_followed(tmp_path):
    files = {
        "maze/__init__.py": "",
        "maze/env.py": "import numpy\ndef step():\n    from .parts import walls",
        "maze/parts/walls.py": "import bricks, not_installed",
        "bricks.py": "",
    }
    for name, code in (files | {"maze/unused.py": ""}).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(code)
    sys.path.append(str(tmp_path))
    assert sources_reached(["maze.env"]).keys() == files.keys()


def test_runs_of_other_code_count_only_if_kept(tmp_path):
    flags = ["--env", "CartPole-v1", "--algos", "vac@defaults", "--seeds", "1"]
    run = planned(*flags).shared
    save_result(tmp_path, replace(run, code_fingerprint="older"), make_result())
    said = []
    assert load_finished(planned(*flags), tmp_path, [], said.append) == [run]
    assert "--keep" in said[-1]
    assert load_finished(planned(*flags), tmp_path, ["vac@defaults"], said.append) == []
    assert load_finished(planned(*flags, "--gamma", "0.5"), tmp_path, ["vac@defaults"], said.append)


@pytest.fixture
def old_folder(tmp_path, monkeypatch):
    """A folder of format 1, after an upgrade that retuned VAC's entry."""
    pytest.importorskip("rl_zoo3")
    (tmp_path / "vac.yml").write_text("CartPole-v1: {gamma: 0.5}")
    find = configs.config_path
    monkeypatch.setattr(configs, "config_path", lambda algo: Path("vac.yml") if algo == "vac" else find(algo))
    return shutil.copytree(FORMAT_1, tmp_path / "out")


def test_a_folder_of_format_1_opens_whole(old_folder, capsys):
    assert main([*MADE_BY.split(), "--out", "out", "--report-only"]) == 0
    assert "vac: seeds 0, 1 came from other code" in capsys.readouterr().out
    for name in ("summary.csv", "runs.csv", "curves.csv"):
        new, old = (list(csv.reader((f / name).read_text().splitlines())) for f in (old_folder, FORMAT_1))
        assert new == old


def test_sb3s_runs_in_a_folder_of_format_1_are_reused(old_folder):
    pending = load_finished(planned(*MADE_BY.split()), old_folder, [], print)
    assert [(run.algo, run.seed) for run in pending] == [("vac", 0), ("vac", 1)]


def test_recorded_settings_do_not_stand_in_for_other_words(old_folder, capsys):
    assert main([*MADE_BY.replace("vac", "vac=vac:beta=5").split(), "--out", "out", "--report-only"]) == 0
    assert "vac: seeds 0, 1 not run" in capsys.readouterr().out


def test_a_folder_saved_beside_format_2_opens_whole(tmp_path):
    saved = FORMAT_1.parents[1] / "format_2" / "compare"
    out = shutil.copytree(saved, tmp_path / "out")
    assert main([*MADE_BY.split(), "--out", str(out), "--report-only"]) == 0
    for name in ("summary.csv", "runs.csv", "curves.csv"):
        assert (out / name).read_text().splitlines() == (saved / name).read_text().splitlines()
