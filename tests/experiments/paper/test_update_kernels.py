import gymnasium as gym
import numpy as np
import pytest
import torch as th
from scipy.special import softmax
from stable_baselines3.common.logger import Logger

from sb3_vac import NPG, VAC
from sb3_vac.experiments.paper.setups import GAMMA, PaperTask, load
from sb3_vac.experiments.paper.update_kernels import NEGATIVE_WEIGHTS, run_model_based, run_npg, run_vac
from sb3_vac.experiments.paper.walk_kernels import SECOND_SAMPLES, next_batch, start_walk
from sb3_vac.finite import solve_vac

BATCH = 200
ONE_STEP = np.array([0, 1])


def tables(task, seed=0):
    """Near the size of true values, so that residuals of both signs occur."""
    rng, rewards = np.random.default_rng(seed), load(task).torus.rewards
    return rewards.mean() / (1 - GAMMA) + rng.normal(size=rewards.shape), rng.normal(size=rewards.shape)


def walk(task):
    return start_walk(load(task).torus, BATCH, np.random.default_rng(1))


def paper_model(task, window, q, logits, build=VAC.paper, **settings):
    """A model with these tables, and the window's transitions in its buffer."""
    circle = len(task.shape) == 1
    size = {"n": task.shape[0]} if circle else {"shape": task.shape}
    env = gym.make("vac/Circle-v0" if circle else "vac/Grid-v0", sigma=task.sigma, **size)
    model = build("TabularPolicy", env, gamma=GAMMA, batch_size=BATCH, buffer_size=1000, **settings)
    model.set_logger(Logger(None, []))
    with th.no_grad():
        model.policy.critic.table.copy_(th.as_tensor(q))
        model.policy.actor.table.copy_(th.as_tensor(logits))
    seen = np.column_stack(np.unravel_index(window.states, task.shape))
    for t, action in enumerate(window.actions):
        reward = load(task).torus.rewards[window.states[t], action]
        model.replay_buffer.add(
            seen[t : t + 1], seen[t + 1 : t + 2], np.array([action]), np.array([reward]), np.zeros(1), [{}]
        )
    return model


@pytest.mark.parametrize("mode", NEGATIVE_WEIGHTS)
@pytest.mark.parametrize(
    ("task", "rule", "ent_coef"),
    [
        (PaperTask((9,)), "same", 0.1),
        (PaperTask((9,), 1), "bff", 0.1),
        (PaperTask((9,), 1), "bff_matched", 0.1),
        (PaperTask((3, 4), 0.5), "bff", 0.0),
    ],
)
def test_a_step_equals_vac_papers(task, rule, ent_coef, mode):
    torus, window, (q, logits) = load(task).torus, walk(task), tables(task)
    first_q, first_logits = q.copy(), logits.copy()
    settings = (SECOND_SAMPLES.index(rule), GAMMA, 7.0, ent_coef, NEGATIVE_WEIGHTS[mode])
    policies = run_vac(q, logits, torus, window, *settings, np.array([0.3]), np.array([0.5]), ONE_STEP)

    model = paper_model(
        task,
        window,
        first_q,
        first_logits,
        beta=7.0,
        ent_coef=ent_coef,
        residual_mode=mode,
        second_sample=rule,
        learning_rate=0.3,
        actor_learning_rate=0.5,
        backend="autograd",
    )
    model.train(gradient_steps=1, batch_size=BATCH)
    assert min(abs(q - first_q).max(), abs(logits - first_logits).max()) > 0.01
    np.testing.assert_allclose(model.policy.critic.table.detach(), q, atol=2e-5, rtol=0)
    np.testing.assert_allclose(model.policy.actor.table.detach(), logits, atol=2e-5, rtol=0)
    np.testing.assert_allclose(policies, softmax([first_logits, logits], axis=-1))


def test_the_modes_differ_on_those_batches():
    task, results = PaperTask((9,)), []
    for weight in NEGATIVE_WEIGHTS.values():
        rates = np.array([0.3]), np.array([0.5])
        results.append(
            run_vac(*tables(task), load(task).torus, walk(task), 0, GAMMA, 7.0, 0.1, weight, *rates, ONE_STEP)
        )
    assert all(abs(results[i] - results[i - 1]).max() > 1e-3 for i in range(3))


def test_marks_only_choose_which_policies_are_returned():
    task, rates = PaperTask((9,), 1), np.linspace(0.3, 0.1, 6)
    every, some = (
        run_vac(*tables(task), load(task).torus, walk(task), 1, GAMMA, 7.0, 0.1, -1.0, rates, rates, marks)
        for marks in (np.arange(7), np.array([2, 6]))
    )
    np.testing.assert_array_equal(some, every[[2, 6]])


@pytest.mark.parametrize(("slack", "settled"), [(1.01, True), (0.99, False)])
def test_npg_descends_the_residual_and_moves_the_policy_once_the_critic_settles(slack, settled):
    task, ent_coef, rate = PaperTask((9,)), 0.1, 0.05
    torus, window, (q, logits) = load(task).torus, walk(task), tables(task)
    next_batch(torus, window, 0)
    s, a, after = (x[:BATCH].astype(int) for x in (window.states, window.actions, window.states[1:]))
    critic, policy = th.tensor(q, requires_grad=True), th.tensor(logits).softmax(-1)
    values = (policy * (critic - ent_coef * policy.log())).sum(-1)
    ((critic[s, a] - th.tensor(torus.rewards[s, a]) - GAMMA * values[after]) ** 2 / 2).mean().backward()
    change = -4 * critic.grad.numpy()
    expected_q, expected = q + change, policy.numpy()
    if settled:
        expected = expected ** (1 - ent_coef * rate / (1 - GAMMA)) * np.exp(rate * expected_q / (1 - GAMMA))

    tolerance = slack * (change**2).sum() / len(q)
    policies = run_npg(q, logits, torus, walk(task), 0, GAMMA, ent_coef, tolerance, 4.0, rate, ONE_STEP)
    np.testing.assert_allclose(q, expected_q)
    np.testing.assert_allclose(policies[1], expected / expected.sum(axis=1, keepdims=True))


@pytest.mark.parametrize(("tolerance", "settled"), [(1e3, True), (1e-6, False)])
@pytest.mark.parametrize(
    ("task", "rule", "ent_coef"),
    [(PaperTask((9,)), "same", 0.1), (PaperTask((9,), 1), "bff", 0.1), (PaperTask((3, 4), 0.5), "bff", 0.0)],
)
def test_a_step_equals_the_npg_classes(task, rule, ent_coef, tolerance, settled):
    window, (q, logits) = walk(task), tables(task)
    first_q, first_logits = q.copy(), logits.copy()
    settings = (SECOND_SAMPLES.index(rule), GAMMA, ent_coef, tolerance, 4.0, 0.05)
    policies = run_npg(q, logits, load(task).torus, window, *settings, ONE_STEP)

    model = paper_model(
        task,
        window,
        first_q,
        first_logits,
        NPG,
        learning_rate=4.0,
        actor_learning_rate=0.05,
        ent_coef=ent_coef,
        critic_tolerance=tolerance,
        second_sample=rule,
        bootstrap_grad_weight=1,
        n_steps=1,
        replay_buffer_kwargs={"sequential": True},
        policy_kwargs={"per_visit": False},
    )
    model.train(gradient_steps=1, batch_size=BATCH)
    assert abs(q - first_q).max() > 0.01
    assert (abs(policies[1] - policies[0]).max() > 0.01) == settled
    np.testing.assert_allclose(model.policy.critic.table.detach(), q, atol=5e-5, rtol=0)
    np.testing.assert_allclose(model.policy.actor.table.detach().softmax(-1), policies[1], atol=2e-5, rtol=0)


@pytest.mark.filterwarnings("ignore:solve_vac did not converge")
@pytest.mark.parametrize("mode", NEGATIVE_WEIGHTS)
@pytest.mark.parametrize("ent_coef", [0.0, 0.1])
def test_model_based_steps_equal_solve_vacs(mode, ent_coef):
    model, (q, logits) = load(PaperTask((9,))), tables(PaperTask((9,)))
    values = q[:, 0].copy()
    expected = solve_vac(
        model.mdp,
        10,
        ent_coef,
        mode,
        rho=1,
        learning_rate=0.025,
        actor_learning_rate=0.01,
        initial_values=values.copy(),
        initial_policy=softmax(logits, axis=1),
        max_iter=30,
    )
    dynamics = model.transitions.argmax(axis=-1).astype(np.uint32), model.torus.rewards
    policies, negative = run_model_based(
        values, logits, *dynamics, GAMMA, 10.0, ent_coef, NEGATIVE_WEIGHTS[mode], 0.025, 0.01, np.arange(31)
    )
    assert 0 < negative[0] < 1
    np.testing.assert_allclose(values, expected.values)
    np.testing.assert_allclose(policies[-1], expected.policy)
    np.testing.assert_allclose(negative[:-1], expected.history["negative_residuals"])
