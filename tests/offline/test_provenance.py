"""A model's record of the episodes that it learned from."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from sb3_vac.offline import read_log
from sb3_vac.offline.data.provenance import find_overlap, remember
from tests.offline.logs import one_step_log


def month(seed, rows=1000, alike=True, first_id=0):
    """With `alike`, the rows are of a dozen kinds."""
    rng = np.random.default_rng(seed)
    observed = rng.integers(3, size=rows) if alike else rng.random(rows)
    frame = pd.DataFrame({"obs": observed, "action": rng.integers(2, size=rows)})
    return frame.assign(reward=1.0 * (rng.random(rows) < 0.1), episode_id=first_id + np.arange(rows))


def read(frame, ids=True):
    return read_log(frame, episode_id=None if ids else False, verbose=False)


def as_released(record):
    return record.partition(":")[0]


@pytest.mark.parametrize("ids", [True, False])
@pytest.mark.parametrize("alike", [True, False])
def test_exactly_the_training_episodes_are_found(alike, ids):
    log = read(month(0, alike=alike), ids)
    train, test = log.split(0.2)
    record = remember(None, train)
    assert_array_equal(log.ids["row"][~find_overlap(record, log).learned], test.ids["row"])
    assert find_overlap(record, train.take(np.arange(100))).learned.all()
    assert not find_overlap(record, test).learned.any() and remember(record, train) == record


@pytest.mark.parametrize("rows", [300, 1000, 5000])
@pytest.mark.parametrize("first_id", [0, 10_000])
def test_nothing_of_a_fresh_log_is_left_out(rows, first_id):
    record, fresh = remember(None, read(month(0))), read(month(1, rows, first_id=first_id))
    assert find_overlap(record, fresh).suspected == 0
    assert not any(find_overlap(each, fresh).learned.any() for each in (record, as_released(record)))


def test_episodes_are_found_beside_new_rows():
    later = pd.concat([month(0), month(1, first_id=1000)])
    log = read(later.astype({"episode_id": str}))
    found = find_overlap(remember(None, read(month(0))), log)
    assert_array_equal(found.learned, log.episode_ids.astype(int) < 1000)


def test_the_same_customers_with_new_outcomes_are_not_left_out_by_outcome():
    first = month(0, alike=False)
    record, again = remember(None, read(first)), read(month(1).assign(obs=first.obs))
    for each in (record, as_released(record)):
        found = find_overlap(each, again)
        assert not found.learned.any() and 0.3 < found.suspected < 0.5


def test_each_of_two_logs_that_count_from_0_is_recognised():
    logs = read(month(0)), read(month(1))
    record = remember(remember(None, logs[0].split(0.2, seed=0)[0]), logs[1].split(0.2, seed=1)[0])
    assert [find_overlap(record, log).learned.sum() for log in logs] == [800, 800]


def test_content_serves_a_released_record_and_new_ids_though_two_rows_are_alike():
    frame = month(0, alike=False)
    frame.iloc[-1, :-1] = frame.iloc[-2, :-1]
    record, renamed = remember(None, read(frame[200:])), frame.assign(episode_id=frame.episode_id + 5000)
    for each in (record, as_released(record)):
        assert_array_equal(find_overlap(each, read(renamed)).learned, np.arange(1000) >= 200)
        assert find_overlap(each, read(renamed[500:])).learned.all()


def test_a_released_record_of_rows_that_look_alike_only_raises_a_suspicion():
    found = find_overlap(as_released(remember(None, read(month(0)[:800]))), read(month(0)))
    assert not found.learned.any() and found.suspected == 0.8


def test_the_hashes_that_saved_models_hold_stay_the_same():
    log = one_step_log(np.zeros((2, 2)), [0, 1], [0.5, 2])
    records = [remember(None, read_log(each, verbose=False)) for each in (log, log | {"episode_id": [7, 8]})]
    assert records == ["+Hcu+m7lFXeDObqteK1JoA==:buUVd1Qttyl4rUmgeYde2Q=="] * 2  # ids do not enter
