"""`sb3-vac fit`, `evaluate` and `export`."""

import contextlib
import csv
import io
import itertools
import json
import re
import shutil
import zipfile
from base64 import b64decode
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import torch as th
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from sb3_vac import VAC
from sb3_vac.cli import main
from sb3_vac.offline.report import Report

pandas = pytest.importorskip("pandas")

WARD, GOOD, BAD = "<img src=x>", "=1+1", "<script>alert(1)</script>"
COLUMNS = ["--observations", WARD, "--actions", "dose", "--episode-id", "patient"]
QUICK = ["--gradient-steps", "200", "--gamma", "0.5"]
BRIEF = ["--gradient-steps", "2", "--conservatism", "0", "--test-share", "0"]


def run(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main(list(map(str, arguments)))
    return status, out.getvalue(), err.getvalue()


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """Two steps for each patient. The logger tosses a coin, and one dose pays about 1."""
    folder, rng = tmp_path_factory.mktemp("fit"), np.random.default_rng(0)
    doses = rng.choice([GOOD, BAD], 1000)
    columns = {"patient": np.arange(1000) // 2, WARD: ["@in", "out"] * 500, "dose": doses}
    frame = pandas.DataFrame(columns | {"reward": (doses == GOOD) + rng.normal(0, 0.01, 1000)})
    frame.to_csv(folder / "log.csv", sep=";", decimal=",", index=False)
    status, out, err = run("fit", folder / "log.csv", *COLUMNS, *QUICK, "-o", folder / "model")
    assert status == 0, err
    return folder, out, err


def figure(name, text):
    return float(re.search(rf"{name}:? *(-?\d[\d.]*)", text)[1])


def test_fit_prints_what_it_read_and_found(fitted):
    folder, out, err = fitted
    assert sorted(path.name for path in folder.iterdir()) == ["log.csv", "model.html", "model.zip"]
    assert "decimal commas" in out and "--last-rows" in out and "100 held-out episodes" in out
    assert figure("new policy's return", out) == pytest.approx(1.5, abs=0.02)
    assert figure("logged return", out) == pytest.approx(0.75, abs=0.15)
    assert "200/200" not in err  # stderr is no terminal
    assert (
        VAC.load(folder / "model").predict(pandas.DataFrame({WARD: ["out"]}), deterministic=True)[0] == GOOD
    )


def test_the_report_stands_alone_and_keeps_text_as_text(fitted):
    page = Page(fitted[0] / "model.html")
    links = [
        value for _, attributes in page.tags for name, value in attributes.items() if name in ("src", "href")
    ]
    assert len(links) >= 4 and all(link.startswith("data:image/svg+xml") for link in links)
    assert "script" not in dict(page.tags)
    chart = ElementTree.fromstring(b64decode(links[0].partition(",")[2]))
    assert {"new policy", f"always {GOOD}", f"always {BAD}"} < set(chart.itertext())
    for text in (
        WARD,
        f"always {BAD}",
        "the new policy is better than the logged decisions",
        f"the same choice in every case: {GOOD!r}",
        "Hidden confounding",
    ):
        assert text in page.text
    assert figure("logged return", page.text) == figure("logged return", fitted[1])


def test_evaluate_leaves_out_the_training_episodes(fitted, tmp_path):
    folder, fit_out, _ = fitted
    status, out, _ = run(
        "evaluate", folder / "model.zip", folder / "log.csv", "--output", tmp_path / "rows.csv"
    )
    assert status == 0 and "learned from 400 of these" in out
    for name in ("new policy's return", "logged return"):
        assert figure(name, out) == figure(name, fit_out)
    with (tmp_path / "rows.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["patient", "row", WARD, "logged dose", "policy dose", "departs"] and len(rows) == 200
    assert {tuple(row[2:]) for row in rows[::2]} == {
        ("'@in", f"'{GOOD}", f"'{GOOD}", "0"),
        ("'@in", BAD, f"'{GOOD}", "1"),
    }


def test_export_names_the_inputs_and_actions(fitted, tmp_path):
    status, out, _ = run("export", fitted[0] / "model", tmp_path / "policy.pt2")
    extra = {"sb3_vac": ""}
    program = th.export.load(tmp_path / "policy.pt2", extra_files=extra).module()
    labels = json.loads(extra["sb3_vac"])["action_labels"]["dose"]
    assert status == 0 and repr(GOOD) in out
    assert [labels[action] for action in program(th.tensor([0, 1]))] == [GOOD, GOOD]


def test_export_takes_the_saved_statistics_or_others(tmp_path):
    env = VecNormalize(make_vec_env("CartPole-v1"))
    VAC("MlpPolicy", env, buffer_size=10).save(tmp_path / "model")
    env.save(tmp_path / "env.pkl")
    assert run("export", tmp_path / "model", tmp_path / "policy.pt2")[0] == 0  # the model holds them
    assert (
        run("export", tmp_path / "model", tmp_path / "policy.pt2", "--vec-normalize", tmp_path / "env.pkl")[0]
        == 0
    )
    old_model = Path(__file__).parents[1] / "fixtures/format_1/table_model.zip"
    assert run("export", old_model, tmp_path / "old.pt2")[0] == 0


def test_box_actions_and_a_log_that_allows_no_estimate(tmp_path):
    rng = np.random.default_rng(0)
    arrays = {name: rng.random((300, 2)) for name in ("obs", "next_obs", "action")}
    np.savez(tmp_path / "log.npz", **arrays, reward=np.ones(300), terminated=np.zeros(300))
    status, _, err = run(
        "fit",
        tmp_path / "log.npz",
        "--gradient-steps",
        5,
        "--conservatism",
        1,
        "--quiet",
        "-o",
        tmp_path / "new/m.zip",
    )
    assert status == 0 and "no estimate" in err and "--episode-id" in err and "5/5" not in err
    text = Page(tmp_path / "new/m.html").text
    assert "There is no estimate" in text and "mean distance" in text and "300 training rows" in text


@pytest.mark.parametrize("writes", [0, 19], ids=["in the settings", "in torch.save"])
def test_an_interrupted_run_leaves_earlier_files_whole(fitted, tmp_path, monkeypatch, writes):
    folder = shutil.copytree(fitted[0], tmp_path / "copy")
    before = {path: path.read_bytes() for path in folder.iterdir()}

    write, calls = zipfile._ZipWriteFile.write, itertools.count()

    def interrupted(self, data):
        if next(calls) == writes:
            raise KeyboardInterrupt
        return write(self, data)

    monkeypatch.setattr(zipfile._ZipWriteFile, "write", interrupted)
    status, _, _ = run("fit", folder / "log.csv", *COLUMNS, *BRIEF, "-o", folder / "model")
    assert status == 130
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize(("error", "expected"), [(KeyboardInterrupt, 130), (MemoryError, 2)])
def test_the_model_outlives_its_report(fitted, tmp_path, monkeypatch, error, expected):
    def html(self):
        raise error

    monkeypatch.setattr(Report, "html", html)
    (tmp_path / "model.html").write_text('<meta name="generator" content="sb3-vac" />')
    status, _, err = run("fit", fitted[0] / "log.csv", *COLUMNS, *BRIEF, "-o", tmp_path / "model")
    assert status == expected and "model.zip was written" in err
    assert VAC.load(tmp_path / "model").num_timesteps == 2
    assert list(tmp_path.iterdir()) == [tmp_path / "model.zip"]  # the earlier report would vouch for it


def test_single_decisions_with_many_labels(tmp_path, monkeypatch):
    rng, rows, taught = np.random.default_rng(0), 1500, []
    columns = {"obs_shop": [f"shop {row % 300}" for row in range(rows)], "obs_size": rng.random(rows)}
    columns |= {"action": [f"item {row % 100}" for row in range(rows)], "reward": rng.random(rows)}
    pandas.DataFrame(columns).to_csv(tmp_path / "log.csv", index_label="episode_id")
    learn = VAC.learn_offline

    def noting(self, log, *args, **kwargs):
        taught.extend(log.episode_ids)
        return learn(self, log, *args, **kwargs)

    monkeypatch.setattr(VAC, "learn_offline", noting)
    status, out, _ = run("fit", tmp_path / "log.csv", *BRIEF[:4], "--quiet", "-o", tmp_path / "model")
    assert status == 0 and "On 300 held-out decisions:" in out and len(set(taught)) == 1200
    assert VAC.load(tmp_path / "model").buffer_size < 20_000
    text = Page(tmp_path / "model.html").text.partition("Method, settings")[0]
    assert text.count("always item") <= 42 and "Of the 100 actions" in text
    for jargon in ("Box(", "Discrete(", "1 steps", "gamma", "discount", "as much as the one before"):
        assert jargon not in text + out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "log.csv"], "(On the command line: --observations.)"),
        (["fit", "absent.csv"], "There is no file"),
        (["fit", "log.csv", "--report", "log.csv"], "would be overwritten"),
        (["fit", "log.csv", "-o", "log.csv/model"], "cannot be written"),
        (["fit", "log.csv", "--test-share", "1"], "--test-share must be"),
        (["fit", "log.csv", "--hyperparams", "lr=1"], "VAC has no argument lr"),
        (["evaluate", "log.csv", "model.zip"], "log.csv is not a saved VAC model"),
        (["export", "absent", "policy.onnx"], "There is no model"),
        (["export", "model.zip", "policy.pt"], "must end in .onnx"),
    ],
)
def test_mistakes_get_one_plain_message(fitted, monkeypatch, arguments, message):
    monkeypatch.chdir(fitted[0])
    status, _, err = run(*arguments, "--quiet")
    assert status == 2 and message in err and err.count("\n") == 1


def test_fit_replaces_only_its_own_files(fitted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for shop in ("north", "south"):
        Path(shop).mkdir()
        shutil.copy(fitted[0] / "log.csv", shop)
    for _ in range(2):
        assert run("fit", "north/log.csv", *COLUMNS, *BRIEF)[0] == 0
    for name in ("mine.zip", "page.html"):
        Path(name).write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.glob("*.*")}
    for output, words in [
        ([], "another log"),
        (["-o", "mine"], "no saved model"),
        (["-o", "page"], "no report"),
    ]:
        status, _, err = run("fit", "south/log.csv", *COLUMNS, *BRIEF, *output)
        assert status == 2 and words in err
    assert {path: path.read_bytes() for path in tmp_path.glob("*.*")} == before


def test_a_pickle_is_opened_only_by_name(tmp_path):
    (tmp_path / "log.pkl").write_bytes(b"cos\nmkdir\n(V%b\ntR." % bytes(tmp_path / "ran"))
    status, _, err = run("evaluate", "--fixed-action", "0", tmp_path / "log")
    assert status == 2 and "--allow-pickle" in err and not (tmp_path / "ran").exists()
