"""A log's rows stay tied to their source: ids, observations as given, and files of decisions."""

import numpy as np
import pandas
import pytest

from sb3_vac.offline import read_log
from sb3_vac.offline.io.cases import action_columns, write_decisions

MAILING = {"observations": ["tenure", "region"], "actions": "letter", "rewards": "bought", "verbose": False}


def mailing(rows=40):
    rng = np.random.default_rng(0)
    columns = {"tenure": rng.random(rows).round(3), "region": rng.choice(["north", "south"], rows)}
    return pandas.DataFrame(
        columns | {"letter": rng.choice(["none", "long"], rows), "bought": rng.integers(2, size=rows)}
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, {"last_rows": "terminated"}])
def test_without_an_id_each_row_is_an_episode(options):
    log = read_log(mailing(), episode_id=False, **MAILING, **options)
    assert log.terminations.all() and log.returns().tolist() == mailing().bought.tolist()
    assert log.episode_ids is None and [len(part) for part in log.split(0.25)] == [30, 10]


def test_rows_are_not_taken_for_episodes_unasked():
    with pytest.raises(ValueError, match="False if each row is a whole episode"):
        read_log(mailing(), **MAILING)


def test_ids_and_observations_follow_their_rows_through_sorting_and_splitting():
    frame = mailing().assign(who=[f"{i // 4:03}" for i in range(40)], step=np.arange(40) % 4)
    shuffled = frame.sample(frac=1, random_state=0).reset_index(drop=True)
    log = read_log(shuffled, episode_id="who", last_rows="truncated", **MAILING)
    for part in log.split(0.3):
        rows = shuffled.iloc[part.ids["row"]]
        assert part.episode_ids.tolist() == rows.who.tolist()
        assert part.given_observations().values.tolist() == rows[["tenure", "region"]].values.tolist()
        after = frame.iloc[(rows.who.astype(int) * 4 + rows.step + 1)[part.continues]]
        assert (
            part.given_observations(following=True).tenure[part.continues].tolist() == after.tenure.tolist()
        )


@pytest.mark.parametrize("observations", [np.arange(6), np.linspace(0, 1, 6, dtype="f4"), np.eye(6)])
def test_arrays_come_back_in_their_shape(observations):
    data = {"observations": observations, "actions": np.arange(6) % 2, "rewards": np.ones(6)}
    given = read_log(data, episode_id=False, verbose=False).given_observations()
    assert np.array_equal(given, observations)


def test_a_file_of_decisions_has_the_ids_in_the_sources_order(tmp_path):
    frame = mailing(3).assign(episode_id=["9", "007", "=1+1"], step=0)
    frame.to_csv(tmp_path / "log.csv", index=False)
    log = read_log(tmp_path / "log.csv", **MAILING)
    write_decisions(tmp_path / "out.csv", log.ids, action_columns(log.actions, log.schema, log.action_space))
    written = pandas.read_csv(tmp_path / "out.csv", dtype=str)
    assert written.episode_id.tolist() == ["9", "007", "'=1+1"]
    assert written.letter.tolist() == frame.letter.tolist()
