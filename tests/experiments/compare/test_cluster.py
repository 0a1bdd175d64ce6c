import os
import subprocess
import sys

import pytest

from sb3_vac.cli.compare import main
from tests.experiments.compare.support import TINY, saved_runs, write_user_env

distributed = pytest.importorskip("distributed")


def test_a_users_env_trains_on_a_worker_that_has_only_stale_copies(tmp_path, monkeypatch):
    here, there = tmp_path / "here", tmp_path / "there"
    here.mkdir()
    there.mkdir()
    write_user_env(there)
    (there / "corridor_rules.py").write_text("LENGTH = 1\n")
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, **loopback) as cluster:
        address = cluster.scheduler_address
        options = ["--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        options += ["--dashboard-address", "127.0.0.1:0"]
        env = os.environ | {"PYTHONPATH": os.pathsep.join([str(there), *sys.path])}
        worker = subprocess.Popen(
            [sys.executable, "-m", "dask", "worker", address, *options], cwd=there, env=env
        )
        try:
            cluster.wait_for_workers(1, timeout=120)
            monkeypatch.chdir(here)
            write_user_env(here, {0: "crash"})
            flags = ["--algos", "a2c@defaults", "--seeds", "2", "--out", "out", "--scheduler", address]
            assert main(["--env", "corridor.py:Corridor", *flags, *TINY]) == 1
        finally:
            worker.terminate()
            worker.wait()
    assert {seed: run["final_returns"] for seed, run in saved_runs(here / "out").items()} == {1: [3, 3]}
    assert "exited with status 7" in (here / "out" / "report.html").read_text(encoding="utf-8")
    assert (there / "corridor_rules.py").read_text() == "LENGTH = 1\n"


def test_an_address_that_is_none_gets_a_message(capsys):
    assert main(["--env", "CartPole-v1", "--algos", "a2c", "--scheduler", "nonsense://"]) == 2
    assert "cannot reach a Dask scheduler at nonsense://" in capsys.readouterr().err
