import csv
from pathlib import Path

import numpy as np
import pytest

from sb3_vac.cli import main
from sb3_vac.finite import FiniteMDP, read_transitions, solve_exact

pytest.importorskip("pandas")
MACHINE = (Path(__file__).parents[2] / "examples" / "machine.csv").read_text()
HEADER = "state,action,next_state,probability,reward"
# With service as soon as it is worn: new = 10 + 0.9 (0.7 new + 0.3 worn), and worn = -2.5 + 0.9 new.
NEW = (10 - 0.27 * 2.5) / (1 - 0.63 - 0.27 * 0.9)
VALUES = {"broken": -20 + 0.9 * NEW, "new": NEW, "worn": -2.5 + 0.9 * NEW}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(content):
    Path("model.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_transitions("model.csv", 0.9)


def values(content):
    mdp, states, _, _ = read(content)
    return dict(zip(states, solve_exact(mdp).values, strict=True))


@pytest.mark.parametrize(
    "content",
    [
        MACHINE,
        MACHINE.replace(HEADER, "From,Action,To,Prob,Reward").encode("utf-16"),
        "My machine\r\n\r\n" + MACHINE.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
        MACHINE + "broken,run,broken,1,-inf\nnew,replace,nowhere,0,-inf\n",
        MACHINE.replace("new,1,-20", "new,0.5,-10\nbroken,replace,new,0.5,-30"),
    ],
    ids=["plain", "other-names", "spreadsheet", "minus-inf", "two-rewards"],
)
def test_a_table_gives_the_values_worked_out_by_hand(content):
    assert values(content) == pytest.approx(VALUES)
    assert solve_exact(FiniteMDP.load("model.csv", 0.9)).values == pytest.approx(list(VALUES.values()))


def test_a_row_can_end_the_episode_and_labels_can_be_numbers():
    rows = "10,1,2,1,1,0\n2,1,goal,0.5,4,1\n2,1,,0.5,2,1"
    assert values(f"{HEADER},done\n{rows}") == pytest.approx({2: 3, 10: 3.7})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.4,6", "0.3,6", "line 4.*state 'worn', action 'run' sum to 0.9"),
        ("0.7,10", "-0.7,10", "line 2.*between 0 and 1"),
        ("broken,replace", "Broken,replace", "line 5.*'broken' is a state with no action"),
        ("1,-20", "1,-inf", "line 7.*'broken' has no available action"),
        ("1,-20", "1,inf", "line 7.*not finite"),
        ("1,-20", "1,lots", "line 7.*not a number"),
        ("probability", "odds", "no column `probability`"),
    ],
)
def test_mistakes_get_their_line_and_labels(old, new, message):
    with pytest.raises(ValueError, match=message):
        read(MACHINE.replace(old, new))


def test_a_table_too_wide_to_solve_is_refused():
    read(HEADER + "".join(f"\n{i},{i},0,1,0" for i in range(100)))
    with pytest.raises(ValueError, match="100 states and 100 different actions"):
        read_transitions("model.csv", 0.9, max_bytes=100_000)


def test_the_command_writes_labels_as_text(capsys):
    read(MACHINE.replace("worn", "007").replace("replace", "=1+1").replace("broken", '"kaputt, ß"'))
    assert main(["solve", "model.csv", "--output", "out.csv"]) == 0
    assert "0 of 3 states" in capsys.readouterr().out
    rows = {row["state"]: row for row in csv.DictReader(Path("out.csv").read_text("utf-8-sig").splitlines())}
    actions = {state: row["action"] for state, row in rows.items()}
    assert actions == {"007": "service", "kaputt, ß": "'=1+1", "new": "run"}
    assert float(rows["new"]["value"]) == pytest.approx(NEW)
    assert main(["solve", "model.csv", "--exact", "--output", "out.npz"]) == 0
    with np.load("out.npz") as saved:
        assert saved["actions"][saved["policy"].argmax(axis=1)][saved["states"] == "007"] == ["service"]
