from dataclasses import replace

import numpy as np
import pytest

from sb3_vac.experiments.paper.figures import FIGURES
from sb3_vac.experiments.paper.folder import simulate
from sb3_vac.experiments.paper.setups import PaperTask, distance, load


@pytest.mark.parametrize(
    ("task", "mean"),
    [(PaperTask((55,)), 14.671606), (PaperTask((55,), 0.5), 14.631005), (PaperTask((7, 7), 0.1), 35.100767)],
)
def test_measures(task, mean):
    model = load(task)
    assert model.best_values.mean() == pytest.approx(mean)
    one_wrong = model.best_policy.copy()
    one_wrong[3] = np.roll(one_wrong[3], 1)
    policies = np.stack([model.best_policy, one_wrong])
    assert model.wrong_states(policies).tolist() == [0, 1]
    assert distance(policies, model.best_policy) == pytest.approx([0, 2 / len(one_wrong)])
    lost = 1 - model.mdp.evaluate(one_wrong).mean() / model.best_values.mean()
    assert model.value_gap(policies) == pytest.approx([0, lost], abs=1e-8)


def test_no_task_has_tied_actions():
    for task in {setup.task for figure in FIGURES.values() for setup in figure.setups.values()}:
        model = load(task)
        q = np.sort(model.mdp.q_values(model.best_values))
        assert (q[:, -1] - q[:, -2]).min() > 1e-4


@pytest.mark.parametrize(("number", "name"), [(1, "vanilla"), (5, "n=5 flip"), (5, "n=5 NPG"), (7, "flip")])
def test_each_algorithm_finds_the_optimum(number, name):
    run = FIGURES[number].setups[name].run(0)
    assert run["error"][0] > 0.8
    assert run["error"][-1] < 0.1
    assert run["wrong_states"][-1] == 0


def test_the_schedule_read_with_min_starts_lower_than_with_max():
    base = replace(FIGURES[5].setups["n=55 flip"], steps=100)
    for decay, step in (("min", 20), ("max", 30)):
        steps = 100 if decay == "min" else 1
        constant = replace(base, decay=None, critic_step=step, actor_step=step, steps=steps)
        decayed = replace(base, decay=decay, steps=steps)
        np.testing.assert_allclose(decayed.run(0)["error"], constant.run(0)["error"], rtol=1e-9)


def test_threads_do_not_change_the_result():
    setup = replace(FIGURES[8].setups["revisit"], steps=20)
    done = []
    one, three = (simulate([setup, setup], range(4), jobs, done.append)[setup] for jobs in (1, 3))
    assert len(done) == 8
    np.testing.assert_equal(one, three)
    assert len(set(one["error"][:, -1])) == 4
