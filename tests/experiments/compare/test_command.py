import re
import signal
import subprocess
import sys
import time

import gymnasium as gym
import pytest

from sb3_vac.cli.compare import main
from sb3_vac.experiments.compare.records import save_result
from tests.experiments.compare.support import TINY, make_result, planned, saved_runs, write_user_env

CORRIDOR = ["--env", "corridor.py:Corridor", "--algos", "a2c@defaults", "--out", "out", *TINY]


def test_a_run_that_raises_or_crashes_loses_no_other(tmp_path, capfd):
    write_user_env(tmp_path, {0: "raise", 2: "crash"})
    assert main([*CORRIDOR, "--env-kwargs", "pay=2", "--seeds", "4", "--jobs", "1"]) == 1
    returns = {seed: record["final_returns"] for seed, record in saved_runs(tmp_path / "out").items()}
    assert returns == {1: [6, 6], 3: [6, 6]}
    errors = capfd.readouterr().err
    assert "seed 0: FAILED, RuntimeError: the <floor> gave way" in errors
    assert "seed 2: FAILED, the training process exited with status 7" in errors
    assert "Traceback" not in errors
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "the &lt;floor&gt; gave way" in page
    assert "seeds 0, 2 failed" in page
    assert "File &#34;corridor.py&#34;, line" in page
    assert not any(folder in page for folder in (tmp_path.name, sys.prefix, "site-packages"))


@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
def test_the_same_command_goes_on_after_a_kill_and_after_ctrl_c(tmp_path):
    write_user_env(tmp_path, {1: "go", 2: "never"})
    argv = [*CORRIDOR, "--seeds", "3", "--jobs", "1"]

    def interrupt(how, finished):
        process = subprocess.Popen(
            [sys.executable, "-m", "sb3_vac.cli", "compare", *argv],
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # background jobs ignore it
        )
        while len(saved_runs(tmp_path / "out")) < finished or not list(tmp_path.glob("*.hanging")):
            assert process.poll() is None
            time.sleep(0.05)
        process.send_signal(how)
        # The worker shares the pipe, so this returns only once it has ended too.
        errors = process.communicate(timeout=120)[1]
        next(tmp_path.glob("*.hanging")).unlink()
        return process.returncode, errors

    interrupt(signal.SIGKILL, finished=1)
    first = saved_runs(tmp_path / "out")
    (tmp_path / "go").touch()
    status, errors = interrupt(signal.SIGINT, finished=2)
    assert status == 130
    assert "1 of 3 runs are already" in errors
    assert "Traceback" not in errors
    finished = saved_runs(tmp_path / "out")
    assert (sorted(first), sorted(finished)) == ([0], [0, 1])
    assert finished[0] == first[0]  # its times would differ, had it been trained again


def test_report_only_shows_runs_with_these_settings_and_no_others(tmp_path, capsys):
    argv = ["--env", "CartPole-v1", "--seeds", "2", "--out", "out", "--report-only", "--algos"]
    clip, flip = planned(*argv, "vac@defaults:residual_mode=clip", "vac@defaults:residual_mode=flip").entrants
    save_result(tmp_path / "out", clip.runs[0], make_result(final=123))
    save_result(tmp_path / "out", flip.runs[1], make_result(final=456))
    assert main([*argv, "renamed=vac@defaults:residual_mode=clip"]) == 0
    printed = capsys.readouterr().out
    assert "123.0" in printed
    assert "456" not in printed
    assert "renamed: seed 1 not run" in printed


def test_every_algorithm_that_cannot_take_the_action_space_is_named_first(tmp_path, capsys):
    assert main(["--env", "CartPole-v1", "--algos", "dqn", "sac", "td3"]) == 2
    problems = capsys.readouterr().err.partition("error:")[2]
    for algo in ("sac", "td3"):
        assert f"{algo} cannot take the action space of CartPole-v1, Discrete(2)" in problems
    assert "dqn" not in problems
    assert not list(tmp_path.iterdir())


def test_an_algorithm_that_cannot_mask_is_refused_and_the_peer_is_offered(capsys):
    gym.register("Masked-v0", "tests.helpers:MaskedEnv")
    assert main(["--env", "Masked-v0", "--algos", "vac", "ppo"]) == 2
    _, problem = capsys.readouterr().err.partition("error:")[2].splitlines()
    assert re.search("ppo cannot mask.*ppo_mask.*MaskablePPO", problem)


def test_a_config_key_that_the_algorithm_refuses_is_placed(tmp_path, capsys):
    (tmp_path / "my.yml").write_text("default:\n  gamma: 0.9\n  learning_rat: 0.1\n")
    assert main(["--env", "CartPole-v1", "--algos", "a2c@my.yml"]) == 2
    assert "learning_rat is set in my.yml, line 3" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--env", "CartPol-v1"], "Did you mean"),
        (["--env", "absent.py:Env"], "no file absent.py"),
        (["--gym-packages", "absent"], "cannot import absent"),
        (["--env-kwargs", "colour=red"], "colour"),
        (["--algos", "a2c"], "two variants are called a2c"),
        (["--algos", "dqn:learning_rat=0.1"], "learning_rat"),
        (["--steps", "10", "--eval-freq", "20"], "at most --steps"),
        (["--out", "file"], "is a file"),
        (["--out", "file/below"], "file/below"),
        (["--out", "newer"], "format version 3"),
        (["--algos", "MaskablePPO"], "zoo extra|needs an env with action_masks"),
        (["--keep", "dqn"], "--keep takes labels"),
        (["--report-only"], "no finished run"),
    ],
)
def test_bad_input_gets_a_message(tmp_path, capsys, flags, message):
    (tmp_path / "file").touch()
    (tmp_path / "newer").mkdir()
    (tmp_path / "newer" / "comparison.json").write_text('{"format_version": 3}')
    assert main(["--env", "CartPole-v1", "--algos", "a2c", *flags]) == 2
    assert re.search(message, capsys.readouterr().err.partition("error:")[2])


@pytest.mark.parametrize(
    "flags", [["--seeds", "0"], ["--steps", "1.5"], ["--gamma", "1"], ["--jobs", "2", "--report-only"]]
)
def test_impossible_flags_are_refused(capsys, flags):
    with pytest.raises(SystemExit):
        main(["--env", "CartPole-v1", "--algos", "a2c", *flags])
    assert f"argument {flags[0]}" in capsys.readouterr().err
