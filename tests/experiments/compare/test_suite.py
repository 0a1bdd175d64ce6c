import csv

import numpy as np
import pytest

from sb3_vac.cli import main
from sb3_vac.experiments.compare import statistics

BRIEF = (
    "--seeds 2 --steps 10 --eval-freq 10 --eval-episodes 1 --final-episodes 1 --eval-max-steps 20 --jobs 1"
)


def test_the_aggregates_of_a_small_suite():
    first, second = [[0.0, 1, 2, 9], [3, 4, 5, 6]], [[1.0, 1, 1, 1], [0, 0, 0, 0]]
    assert statistics.aggregate(first).value == 3.5
    assert statistics.probability_of_improvement(first, second).value == (2.5 / 4 + 1) / 2
    assert statistics.performance_profile(first, np.array([0, 4])).value.tolist() == [7 / 8, 3 / 8]
    assert statistics.aggregate(first) == statistics.aggregate([each[::-1] for each in first])


def test_seeds_are_drawn_within_each_task():
    assert statistics.aggregate([[0, 0, 0], [1, 1, 1]]) == (0.5, 0.5, 0.5)


@pytest.mark.parametrize(
    ("other", "words"),
    [([0, 1, 2, 3, 4], "clearly ahead of b"), ([4, 6, 7, 8, 8], "does not tell"), ([0, 1, 2], "too few")],
)
def test_the_verdict(other, words):
    assert words in statistics.verdict({"b": [other], "a": [[5, 6, 7, 8, 9]]}, "score")


def test_several_envs_get_one_report_and_their_runs_are_reused(tmp_path, capsys):
    (tmp_path / "best.csv").write_text("Our best\nEnv;Reference\n\npendulum-v1;-10,5\n")
    envs = "--env CartPole-v1 --env Pendulum-v1"
    line = f"compare {envs} --algos vac a2c@defaults {BRIEF} --out {tmp_path / 'out'}"
    line += f" --references {tmp_path / 'best.csv'}"
    assert main(line.split()) == 0
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert (
        page.index("too few to tell") < page.index("Probability of improvement") < page.index("<h2>CartPole")
    )
    for words in ("-10.5", "your file", "threshold", "never had an update", "far longer", "[128, 128]"):
        assert words in page
    with (tmp_path / "out" / "aggregate.csv").open() as file:
        assert [row["variant"] for row in csv.DictReader(file)] == ["vac", "a2c@defaults"]
    capsys.readouterr()
    assert main(line.replace("--jobs 1", "--report-only").split()) == 0
    assert "[1/" not in capsys.readouterr().err
    assert (tmp_path / "out" / "report.html").read_text(encoding="utf-8") == page


def test_a_folder_with_someone_elses_files_is_spared(tmp_path, capsys):
    (tmp_path / "summary.csv").write_text("mine")
    assert main(f"compare --env CartPole-v1 --algos vac {BRIEF} --out {tmp_path}".split()) == 2
    assert (tmp_path / "summary.csv").read_text() == "mine" and "--out" in capsys.readouterr().err
