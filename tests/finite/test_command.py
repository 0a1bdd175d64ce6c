import numpy as np
import pytest

from sb3_vac.cli import main
from sb3_vac.cli.solve import _PAUSES
from sb3_vac.finite import solve_exact
from tests.finite.models import random_mdp


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random_mdp(0, gamma=0.8).save("model.npz")
    (tmp_path / "text.npz").write_text("1,2,3")


def solve(capsys, line):
    return main(["solve", *line.split()]), *capsys.readouterr()


@pytest.mark.parametrize("flags", ["", "--exact", "--beta 100 --residual-mode clip"])
def test_prints_values_and_policy(capsys, flags):
    status, out, _ = solve(capsys, f"vac/Circle-v0 --env-kwargs n:5 {flags}")
    table = np.loadtxt(out.splitlines()[3:8])
    assert status == 0
    assert table[:, 1].tolist() == [1, 1, 0, 0, 1]
    np.testing.assert_allclose(table[:, 3], [17.010826, 17.789807, 17.598611, 16.250965, 15.358687])
    assert ("0 of 5 states" in out) == (flags != "--exact")


def test_solves_a_file_and_writes_the_result(capsys):
    status, out, _ = solve(capsys, "model.npz --ent-coef 0.5 --rows 2 --output result.npz")
    assert status == 0
    assert "gamma 0.8" in out
    assert "4 more states" in out
    best = solve_exact(random_mdp(0, gamma=0.8), 0.5)
    with np.load("result.npz") as result:
        np.testing.assert_allclose(result["policy"], best.policy, atol=0.01)
        np.testing.assert_allclose(result["optimal_values"], best.values)


def test_lower_case_false_is_false(capsys):
    out = solve(capsys, "FrozenLake-v1 --env-kwargs is_slippery:false map_name=4x4 --exact")[1]
    assert "start: 0.59049" in out


def test_reports_a_poor_fixed_point_and_an_unfinished_run(capsys):
    assert "raise --beta" in solve(capsys, "FrozenLake-v1 --beta 10")[1]
    status, _, err = solve(capsys, "model.npz --max-iter 2")
    assert status == 1
    assert "did not converge" in err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("CartPole-v1", "has no model"),
        ("Nowhere-v0", "neither a file nor an env"),
        ("missing.npz", "No such file"),
        ("text.npz", "not an .npz file"),
        ("model.npz --max-bytes 100", "past the limit"),
        ("model.npz --gamma 1", "gamma must be"),
        ("model.npz --beta -1", "beta must be"),
        ("model.npz --exact --beta 5", "--exact does not run"),
        ("model.npz --env-kwargs n:5", "is a file"),
        ("model.npz --output model.npz", "exists already"),
        ("model.npz --output no/result.npz", "does not exist"),
        ("model.npz --output result.xlsx", ".csv or .npz"),
        ("model.npz --decimal ,", "needs a table"),
        ("missing.csv", "no file missing.csv"),
        ("vac/Circle-v0 --env-kwargs m:5", "'m'"),
    ],
)
def test_bad_input_gets_one_line(capsys, line, message):
    status, out, err = solve(capsys, line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


@pytest.mark.parametrize(
    ("flag", "words"), [("", "VAC, iteration 100 of"), ("--exact", "solver, iteration 1:")]
)
def test_only_slow_work_shows_its_progress(capsys, monkeypatch, flag, words):
    monkeypatch.setitem(_PAUSES, False, 1e9)
    _, quiet, err = solve(capsys, f"vac/Circle-v0 {flag}")
    assert "iteration" not in err
    monkeypatch.setitem(_PAUSES, False, 0)
    _, out, err = solve(capsys, f"vac/Circle-v0 {flag}")
    assert words in err and out == quiet
