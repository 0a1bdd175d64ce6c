import csv
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from sb3_vac import cli
from sb3_vac.experiments.paper import folder, page
from sb3_vac.experiments.paper.figures import FIGURES


@pytest.fixture
def reproduce(tmp_path, monkeypatch):
    """The command with short runs and, to save time, empty pictures."""
    short = {
        number: replace(figure, setups={name: replace(s, steps=5) for name, s in figure.setups.items()})
        for number, figure in FIGURES.items()
    }
    monkeypatch.setattr(folder, "FIGURES", short)
    monkeypatch.setattr(folder, "draw", lambda *_: b"")
    return lambda flags: cli.main(["reproduce", "--out", str(tmp_path), *flags.split()])


def index(path):
    return json.loads((path / "results.json").read_text())


def contents(path):
    return {file.name: file.read_bytes() for file in path.iterdir()}


def test_one_figure_at_full_length(tmp_path, capsys):
    out = tmp_path / "new" / "folder"
    assert cli.main(["reproduce", "--figure", "1", "--quick", "--out", str(out)]) == 0
    assert sorted(contents(out)) == [
        "figure1.csv",
        "figure1.npz",
        "figure1.png",
        "index.html",
        "results.json",
    ]
    assert index(out)["format_version"] == 1
    assert [claim["holds"] for claim in index(out)["figures"]["1"]["claims"]] == [True, True]
    with np.load(out / "figure1.npz") as data, (out / "figure1.csv").open(encoding="utf-8-sig") as file:
        error = data["vanilla/error"]
        means = [float(row["mean"]) for row in csv.DictReader(file) if row["measure"] == "error"]
    assert error.shape == (10, 201)
    np.testing.assert_allclose(means, error.mean(axis=0), rtol=1e-4)
    assert f"peaks at {max(means):.2f}" in (out / "index.html").read_text(encoding="utf-8")
    with Image.open(out / "figure1.png") as picture:
        assert len(picture.getcolors()) > 20
    printed = capsys.readouterr()
    assert "100%" in printed.err
    assert "a verdict can differ" in printed.out


def test_all_figures_and_failed_claims_are_shown(reproduce, tmp_path, capsys):
    assert reproduce("--runs 2") == 0
    page = (tmp_path / "index.html").read_text(encoding="utf-8")
    for number in range(1, 9):
        assert f'src="figure{number}.png"' in page
        drawn = [line for row in FIGURES[number].rows for panel in row for line in panel.lines]
        assert {line.curve for line in drawn} == FIGURES[number].setups.keys()
        with np.load(tmp_path / f"figure{number}.npz") as data:
            assert all(data[f"{line.curve}/{line.measure}"].shape == (2, 6) for line in drawn)
    # Five steps reach nothing.
    failed = [c for record in index(tmp_path)["figures"].values() for c in record["claims"] if not c["holds"]]
    assert page.count("does not hold") == capsys.readouterr().out.count("does not hold") == len(failed) > 10


def test_a_logarithmic_panel_is_drawn(reproduce, tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "draw", page.draw)
    assert reproduce("--figure 8 --runs 1") == 0
    with Image.open(tmp_path / "figure8.png") as picture:
        assert len(picture.getcolors()) > 20


def test_figures_add_up_and_finished_ones_are_not_run_again(reproduce, tmp_path, monkeypatch):
    assert reproduce("--figure 7 --runs 2") == reproduce("--figure 1 --runs 3") == 0
    assert {n: record["runs"] for n, record in index(tmp_path)["figures"].items()} == {"1": 3, "7": 2}
    before = contents(tmp_path)
    monkeypatch.delattr("sb3_vac.experiments.paper.setups.run_vac")
    assert reproduce("--figure 7 --runs 2") == 0
    assert contents(tmp_path) == before


def test_more_runs_extend_the_stored_ones(reproduce, tmp_path):
    errors = []
    for runs in (2, 3):
        assert reproduce(f"--figure 1 --runs {runs}") == 0
        with np.load(tmp_path / "figure1.npz") as data:
            errors.append(data["vanilla/error"])
    assert len(errors[1]) == 3
    np.testing.assert_equal(errors[1][:2], errors[0])


@pytest.mark.parametrize("length", [0, 3, 200])
def test_damaged_data_is_computed_again(reproduce, tmp_path, length):
    reproduce("--figure 1 --runs 2")
    before = contents(tmp_path)
    (tmp_path / "figure1.npz").write_bytes(before["figure1.npz"][:length])
    assert reproduce("--figure 1 --runs 2") == 0
    assert contents(tmp_path) == before


def test_an_interrupt_keeps_the_finished_figures(reproduce, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("sb3_vac.experiments.paper.setups.run_vac", interrupt)
    assert reproduce("--figure 1 7 --runs 2") == 130
    assert list(index(tmp_path)["figures"]) == ["1"]


@pytest.mark.parametrize(
    ("flags", "old", "new", "message"),
    [
        ("--runs 1", "", "", "would be lost"),
        ("--runs 2 --seed 0", "", "", "would be lost"),
        ("--runs 2", '"beta": 10', '"beta": 11', "other settings"),
        ("--runs 2", '"format_version": 1', '"format_version": 2', "Upgrade sb3-vac"),
        ("--runs 2", '"kind"', '"sort"', "not from this command"),
        ("--runs 2", '"claims"', '"notes"', "damaged"),
        ("--runs 2", "{", "", "damaged"),
    ],
)
def test_results_are_never_lost(reproduce, tmp_path, capsys, flags, old, new, message):
    reproduce("--figure 1 --runs 2")
    (tmp_path / "results.json").write_text((tmp_path / "results.json").read_text().replace(old, new))
    before = contents(tmp_path)
    assert reproduce(flags) == 2
    assert message in capsys.readouterr().err
    assert contents(tmp_path) == before


@pytest.mark.parametrize("out", ["", "index.html", "index.html/below"])
def test_other_files_are_not_overwritten(reproduce, tmp_path, capsys, out):
    (tmp_path / "index.html").write_text("mine")
    assert cli.main(["reproduce", "--out", str(tmp_path / out)]) == 2
    assert "--out" in capsys.readouterr().err
    assert contents(tmp_path) == {"index.html": b"mine"}


@pytest.mark.parametrize("flags", ["--figure 9", "--runs 0", "--seed -1", "--jobs x", "--quick --runs 5"])
def test_bad_flags_are_refused(reproduce, tmp_path, capsys, flags):
    with pytest.raises(SystemExit, match="2"):
        reproduce(flags)
    assert flags.split()[0] in capsys.readouterr().err.splitlines()[-1]
    assert not contents(tmp_path)


def test_a_folder_of_format_1_opens_whole(tmp_path, capsys):
    saved = Path(__file__).parents[2] / "fixtures" / "format_1_more" / "reproduce"
    out = shutil.copytree(saved, tmp_path / "out")
    assert cli.main(["reproduce", "--figure", "1", "--runs", "2", "--out", str(out)]) == 0
    assert "using the runs already" in capsys.readouterr().err
    assert index(out)["figures"]["1"]["claims"] == index(saved)["figures"]["1"]["claims"]
    assert contents(out)["figure1.csv"].splitlines() == contents(saved)["figure1.csv"].splitlines()
