"""Blank cells, from the log to the export, and the other things that spreadsheets hold."""

import numpy as np
import pandas
import pytest
import torch as th
from numpy.testing import assert_array_equal

from sb3_vac import VAC
from sb3_vac.offline import read_log

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SMALL = {"buffer_size": 500, "seed": 0}


def cases(**changes):
    columns = {"obs_age": [30, None, 50, 70, None, 40], "obs_ward": ["a", "b", None, "a", "a", "b"]}
    columns |= {"obs_bed": [1, 2, 3, 1, 2, 3], "action": ["x", "y"] * 3, "reward": [1, 2, 3, 4, 5, 6.5]}
    return pandas.DataFrame({"episode_id": list("ABCDEF")} | columns | changes)


def read(frame, folder=None, **options):
    if folder is not None:
        frame.to_csv(folder / "log.csv", index=False)
    return read_log(frame if folder is None else folder / "log.csv", verbose=False, **options)


def test_blanks_are_filled_flagged_and_counted(tmp_path):
    for log in (read(cases()), read(cases(obs_age=[30, "NA", 50, 70, " ", 40]), tmp_path)):
        assert log.observations[:3].tolist() == [
            [30, 0, 1, 0, 0, 1],
            [40, 1, 0, 1, 0, 2],
            [50, 0, 0, 0, 1, 3],
        ]
        assert "2 in `obs_age` as 40, 1 in `obs_ward`" in " ".join(log.summary().split())
        given = log.given_observations()
        assert_array_equal(given.isna(), cases()[list(given)].isna())


def test_a_blank_next_observation_is_flagged_too():
    frame = cases(episode_id=list("AAABBB"))[["episode_id", "obs_age", "action", "reward"]]
    with_next = frame.assign(next_obs_age=[None, 50, 50, None, 40, 40])
    assert_array_equal(read(with_next).next_observations, read(frame).next_observations)
    assert read(frame).next_observations[0].tolist() == [40, 1]


@pytest.mark.parametrize("policy", ["MlpPolicy", "TabularPolicy"])
def test_a_log_read_alone_gets_the_models_fills(policy):
    model = VAC.from_log(policy, read(cases()), **SMALL)
    later = cases(obs_age=[None, 70, 70, 70, 30, 30])
    alone = read_log(read(later), like=model)
    assert_array_equal(alone.observations, read(later, like=model).observations)
    assert len({tuple(row) for row in read(cases(obs_bed=1, obs_ward="a"), like=model).observations}) == 5


def test_predict_and_the_export_fill_in_alike(tmp_path):
    model = VAC.from_log("MlpPolicy", read(cases()), **SMALL)
    for weight in model.policy.actor.parameters():
        th.nn.init.normal_(weight, std=0.3 * (weight.ndim > 1) + 1e-9)
    for norm in (1, 4):
        model.policy.actor.layers[norm].weight.data[:] = 1
    model.policy.actor.layers[0].weight.data[:, -1] = 0
    model.policy.normalizer.update(read(cases()).observations)
    model.save(tmp_path / "model")
    model = VAC.load(tmp_path / "model")
    today = pandas.concat([cases(), cases(obs_age=None), cases(obs_bed=None, obs_ward=None, obs_age=None)])
    with pytest.warns(UserWarning, match="6 in `obs_bed` as 2.*own log had none"):
        probs = model.action_probs(today).to_numpy()

    rows = np.zeros((len(today), 6), np.float32)
    rows[:, 0], rows[:, 5] = today.obs_age.astype(float), today.obs_bed.astype(float)
    rows[:, 2:4] = today.obs_ward.to_numpy()[:, None] == ["a", "b"]
    rows[today.obs_ward.isna(), 2:5] = np.nan
    assert_array_equal(model.action_probs(rows), probs)
    model.export(tmp_path / "policy.pt2")
    assert_array_equal(
        th.export.load(tmp_path / "policy.pt2").module()(th.tensor(rows)), probs.argmax(axis=1)
    )
    assert len(set(probs.argmax(axis=1))) == 2


def test_a_schema_without_fills_refuses_blanks():
    full = cases(obs_age=1.5, obs_ward="a")
    model = VAC.from_log("MlpPolicy", read(full), **SMALL)
    model.log_schema["format_version"] = 1
    for variable in model.log_schema["observations"] + model.log_schema["actions"]:
        del variable["fill"], variable["flagged"]
    assert_array_equal(read_log(read(full), like=model).observations, read(full).observations)
    with pytest.raises(ValueError, match="row 1, column `obs_age`: the cell is empty"):
        model.predict(cases(obs_ward="a"))


def test_blank_rewards_are_zeros_only_before_each_outcome():
    ids = list("AABBBC")
    assert read(cases(episode_id=ids, reward=[None, 2, None, None, 3, 4])).returns().tolist() == [2, 3, 4]
    for rewards, row in (([None, 2, None, None, None, 4], 4), ([1, 2, None, 1, 3, 4], 2)):
        with pytest.raises(ValueError, match=f"row {row}, column `reward`: the cell is empty. Write 0"):
            read(cases(episode_id=ids, reward=rewards))


@pytest.mark.parametrize(
    "cells",
    [
        ["$1,580.52", "($2.56)", "-$3", "$ -", "$1,000", "7"],
        ["(2.56)", "1,580.52", "-3", "0", "1,000", "7"],
        ["1.580,52 €", "-2,56 €", "(3,00 €)", "0", "1.000 €", "7 €"],
        ["1580.52", "2.56-", "3-", "0", "１０００", "7"],
        ["158052%", "-256%", "-300.0 %", "0", "100000%", "700%"],
    ],
)
def test_amounts(tmp_path, cells):
    rewards = read(cases(reward=cells), tmp_path).rewards
    assert sorted(rewards) == pytest.approx([-3, -2.56, 0, 7, 1000, 1580.52])


def test_amounts_that_could_be_misread(tmp_path):
    assert read(cases(reward=["(1,580.52)", *"12345"]), tmp_path).rewards[0] == pytest.approx(-1580.52)
    assert read(cases(action=["$5", "$10"] * 3)).schema["actions"][0]["labels"] == ["$5", "$10"]
    for cells in (["$1", "€2"], ["12%", "15"]):
        with pytest.raises(ValueError, match=r"row 1, column `reward`.*Use one unit"):
            read(cases(reward=cells * 3))


@pytest.mark.parametrize(
    ("row", "kind"),
    [
        ({"episode_id": "Total", "obs_age": 190, "obs_bed": 12, "reward": 21.5}, "totals"),
        ({"episode_id": "Summe:", "reward": "$21.50"}, "totals"),
        ({"obs_bed": 12, "reward": 21.5}, "totals"),
        ({"obs_age": "years", "obs_bed": "-", "reward": "EUR"}, "units"),
        ({"obs_age": "-", "obs_bed": "-", "reward": "-"}, "units"),
    ],
)
def test_rows_of_totals_and_units_are_left_out(tmp_path, row, kind):
    def around(frame):
        parts = [frame, pandas.DataFrame([row])]
        return pandas.concat(parts[::-1] if kind == "units" else parts)[list(frame)]

    log = read(around(cases()), tmp_path)
    assert_array_equal(log.observations, read(cases()).observations)
    assert f"row of {kind} (line {2 if kind == 'units' else 8})" in log.source.notes[0]
    assert log.ids["row"][0] == (kind == "units")
    with pytest.raises(ValueError, match=f"line {4 + (kind == 'units')}, column `action`"):
        read(around(cases(action=["x", "y", None, "y", "x", "y"])), tmp_path)


def test_a_case_that_is_called_total_is_kept():
    log = read(cases(episode_id=[*"ABCDE", "Total"]))
    assert len(log) == 6 and "'Total'" in log.source.notes[0]


def test_a_formula_without_its_value_is_no_blank(tmp_path):
    pytest.importorskip("openpyxl")
    cases(unused="=1+1").to_excel(tmp_path / "log.xlsx", index=False)
    assert len(read(tmp_path / "log.xlsx")) == 6
    cases(obs_bed=[1, 2, "=1+1", 1, 2, 3]).to_excel(tmp_path / "log.xlsx", index=False)
    with pytest.raises(ValueError, match="row 4, column `obs_bed`: holds a formula"):
        read(tmp_path / "log.xlsx")
