import numpy as np
import pytest
from scipy import stats

from sb3_vac.experiments.paper.setups import PaperTask, load
from sb3_vac.experiments.paper.walk_kernels import SECOND_SAMPLES, next_batch, start_walk

TASKS = [PaperTask((5,), 1), PaperTask((55,), 2), PaperTask((3, 4), 0.7)]


def trajectory(task, rule, batches=4, size=50, seed=0):
    torus = load(task).torus
    walk = start_walk(torus, size, np.random.default_rng(seed))
    columns = []
    for _ in range(batches):
        next_batch(torus, walk, SECOND_SAMPLES.index(rule))
        columns.append([walk.states[:size], walk.actions[:size], walk.states[1 : size + 1], walk.seconds])
        columns[-1] = np.array(columns[-1], dtype=int)
    return np.hstack(columns)


def borrow(task, start, origin, end):
    start, origin, end = (np.array(np.unravel_index(s, task.shape)) for s in (start, origin, end))
    return np.ravel_multi_index(tuple(start + end - origin), task.shape, mode="wrap")


@pytest.mark.parametrize("size", [10, 200])
def test_batches_join_into_one_trajectory(size):
    states, _, nexts, _ = trajectory(TASKS[1], "same", size=size)
    assert (states[1:] == nexts[:-1]).all()
    assert (trajectory(TASKS[1], "same", batches=1, size=4 * size)[0] == states).all()


def test_every_rule_sees_the_same_trajectory_and_seeds_differ():
    first = trajectory(TASKS[1], "same")[:3]
    for rule in SECOND_SAMPLES:
        assert (trajectory(TASKS[1], rule)[:3] == first).all()
    assert (trajectory(TASKS[1], "same", seed=1)[:3] != first).any()


@pytest.mark.parametrize("task", [*TASKS, PaperTask((7, 7), 0.1), PaperTask((5,))])
def test_alias_tables_hold_the_model(task):
    model = load(task)
    kept = model.torus.cutoffs / 2**32
    rebuilt = np.zeros((len(kept), len(model.best_values)))
    rows = np.arange(len(kept))[:, None]
    np.add.at(rebuilt, (rows, model.torus.outcomes[..., 0]), kept)
    np.add.at(rebuilt, (rows, model.torus.outcomes[..., 1]), 1 - kept)
    np.testing.assert_allclose(rebuilt / kept.shape[1], model.transitions.reshape(rebuilt.shape), atol=1e-9)


@pytest.mark.parametrize("rule", ["bff_matched", "resample"])
def test_actions_are_uniform_and_both_next_states_follow_the_model_independently(rule):
    p = load(TASKS[0]).transitions
    states, actions, nexts, seconds = trajectory(TASKS[0], rule, batches=200, size=1000)
    counts = np.zeros((5, 2, 5, 5))
    np.add.at(counts, (states, actions, nexts, seconds), 1)
    expected = np.bincount(states)[:, None, None, None] / 2 * p[..., None] * p[:, :, None]
    assert stats.chisquare(counts.ravel(), expected.ravel()).pvalue > 1e-3


@pytest.mark.parametrize("task", TASKS)
def test_rules_match_their_definitions(task):
    states, actions, nexts, seconds = trajectory(task, "same", batches=6)
    assert (seconds == nexts).all()
    bff, matched, revisit = (trajectory(task, rule)[3] for rule in ("bff", "bff_matched", "revisit"))
    for t, (state, action) in enumerate(zip(states[:200], actions, strict=False)):
        assert bff[t] == borrow(task, state, states[t + 1], nexts[t + 1])
        later = t + 1 + np.flatnonzero(actions[t + 1 :] == action)[0]
        assert matched[t] == borrow(task, state, states[later], nexts[later])
        earlier = np.flatnonzero((states[:t] == state) & (actions[:t] == action))
        assert revisit[t] == nexts[earlier[-1] if len(earlier) else t]
