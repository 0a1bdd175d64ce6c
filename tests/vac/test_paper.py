"""`VAC.paper` against the paper's equations, written out here without the package's help."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from gymnasium import spaces

from sb3_vac import VAC
from sb3_vac.replay.batch import Batch
from tests.helpers import collect, randomize, weights

N, GAMMA, BETA, RATE = 5, 0.9, 3.0, 0.1
MODES = ["vanilla", "clip", "flip"]
PATHS = [("TabularPolicy", "auto"), ("TabularPolicy", "autograd"), ("MlpPolicy", "auto")]


class Recorded(gym.Wrapper):
    """The noisy circle with a reward that depends on the action, and a record of its steps."""

    def __init__(self):
        super().__init__(gym.make("vac/Circle-v0", n=N, sigma=1.0).unwrapped)
        self.steps = []

    def step(self, action):
        state = self.env.s
        following, reward, *rest = self.env.step(action)
        # Large rewards of either sign, and every third visit against its state's trend.
        visits = sum(step[0] == state for step in self.steps)
        reward += 0.5 * action + (-1) ** state * (-6 if visits % 3 == 2 else 8)
        self.steps.append((state, int(action), reward, following))
        return following, reward, *rest


def build(policy, env=None, **kwargs):
    settings = {"gamma": GAMMA, "beta": BETA, "learning_rate": RATE, "buffer_size": 100, "seed": 0}
    if policy == "MlpPolicy":
        settings["policy_kwargs"] = {"net_arch": [4]}
    model = VAC.paper(policy, env or Recorded(), **settings | kwargs)
    randomize(model.policy, seed=1, scale=1.0 if policy == "TabularPolicy" else 0.6)
    return model


def tabulate(policy):
    """The critic and π at every state, in the graph of their parameters."""
    states = th.arange(N)
    return policy.critic(policy.critic_features(states)), policy.actor(policy.actor_features(states)).softmax(
        1
    )


def gradient(scalar, head):
    parts = th.autograd.grad(scalar, list(head.parameters()), retain_graph=True)
    return th.cat([part.ravel() for part in parts]).double().numpy()


def with_jacobians(policy):
    """Critic (S, columns), its gradients (S, columns, parameters), and the same for π."""
    for table, head in zip(tabulate(policy), (policy.critic, policy.actor), strict=True):
        yield table.detach().double().numpy()
        yield np.array([[gradient(entry, head) for entry in row] for row in table])


def gradients_taken(model, step):
    """What plain SGD must have seen, judging by how `step()` moves the weights."""
    heads = (model.policy.critic, model.policy.actor)
    before = [weights(head) for head in heads]
    step()
    return [(old - weights(head)) / RATE for old, head in zip(before, heads, strict=True)]


def h_hat(residuals, states, mode):
    means = np.array([residuals[states == state].mean() for state in states])
    assert {(True, False), (False, True)} <= set(zip(means > 0, residuals > 0, strict=True)), (
        "the batch must tell a state's sign from a sample's"
    )
    return np.where(means > 0, residuals, {"vanilla": 1, "clip": 0, "flip": -1}[mode] * residuals)


def algorithm_2(policy, steps, mode, lam):
    q, dq, pi, dpi = with_jacobians(policy)
    residuals, g_q, g_pi = [], [], []
    for (s, a, r, s1), (_, _, _, s2) in itertools.pairwise(steps):
        residual = q[s, a] - r - GAMMA * (q[s1] - lam * np.log(pi[s1])) @ pi[s1]
        borrowed = (s + s2 - s1) % N
        residuals.append(residual)
        g_q.append(-dq[s, a] + BETA * residual * (dq[s, a] - GAMMA * pi[borrowed] @ dq[borrowed]))
        g_pi.append(-BETA * GAMMA * (q[borrowed] - lam * np.log(pi[borrowed]) - lam) @ dpi[borrowed])
    shaped = h_hat(np.array(residuals), np.array([step[0] for step in steps[:-1]]), mode)
    return np.mean(g_q, axis=0), shaped @ np.array(g_pi) / len(shaped)


def algorithm_3(policy, steps, mode, lam):
    """The general form: the importance ratio weights the reward too."""
    v, dv, pi, dpi = with_jacobians(policy)
    v, dv, tau = v[:, 0], dv[:, 0], pi / 0.5
    residuals, g_v, g_pi = [], [], []
    for (s, a, r, s1), (_, a2, r2, s2) in itertools.pairwise(steps):
        residual = v[s] - tau[s, a] * (r + GAMMA * v[s1]) + lam * pi[s] @ np.log(pi[s])
        borrowed = (s + s2 - s1) % N
        residuals.append(residual)
        g_v.append(-dv[s] + BETA * residual * (dv[s] - GAMMA * tau[s, a2] * dv[borrowed]))
        score, entropy_term = dpi[s, a2] / pi[s, a2], lam * (np.log(pi[s]) + 1) @ dpi[s]
        g_pi.append(BETA * (-tau[s, a2] * (r2 + GAMMA * v[borrowed]) * score + entropy_term))
    shaped = h_hat(np.array(residuals), np.array([step[0] for step in steps[:-1]]), mode)
    return np.mean(g_v, axis=0), shaped @ np.array(g_pi) / len(shaped)


@pytest.mark.parametrize("lam", [0.0, 0.3])
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("formulation", "policy", "backend"),
    [*[("q", *path) for path in PATHS], ("v", "TabularPolicy", "auto"), ("v", "MlpPolicy", "auto")],
)
def test_consecutive_steps_are_the_papers(formulation, policy, backend, mode, lam):
    env, size = Recorded(), 40
    model = build(policy, env, formulation=formulation, backend=backend, residual_mode=mode, ent_coef=lam)
    collect(model, 2 * size + 1)
    for first in (0, size):
        randomize(model.policy, seed=1, scale=0.6)
        equations = algorithm_2 if formulation == "q" else algorithm_3
        expected = equations(model.policy, env.steps[first : first + size + 1], mode, lam)
        for found, wanted in zip(gradients_taken(model, lambda: model.train(1, size)), expected, strict=True):
            np.testing.assert_allclose(found, wanted, atol=2e-5, rtol=1e-4)


# A model with three equally likely outcomes of each (s, a), so that a batch can list every case.
_rng = np.random.default_rng(0)
SUCCESSORS, REWARDS = _rng.integers(N, size=(N, 2, 3)), _rng.normal(size=(N, 2))
BEHAVIOR, LAMBDA = np.array([1 / 3, 2 / 3]), 0.2
DRAWS = list(itertools.product([0, 1, 1], range(3)))  # (action, outcome), as often as BEHAVIOR makes them


def true_gradients(policy):
    """Of the objective itself, with the expectation inside the square."""
    critic, pi = tabulate(policy)
    rewards, entropy = th.as_tensor(REWARDS), -(pi * pi.log()).sum(1)
    if policy.formulation == "q":
        soft = (pi * critic).sum(1) + LAMBDA * entropy
        residuals = critic - rewards - GAMMA * soft[SUCCESSORS].mean(2)
        total = ((-critic + BETA / 2 * residuals**2) @ th.as_tensor(BEHAVIOR)).mean()
    else:
        v = critic[:, 0]
        residuals = v - (pi * (rewards + GAMMA * v[SUCCESSORS].mean(2))).sum(1) - LAMBDA * entropy
        total = (-v + BETA / 2 * residuals**2).mean()
    return gradient(total, policy.critic), gradient(total, policy.actor)


def every_pair(formulation):
    cases = [
        (s, *first, *second)
        for s, first, second in itertools.product(range(N), DRAWS, DRAWS)
        if formulation == "v" or second[0] == 0
    ]
    s, a, k, a2, k2 = np.array(cases).T
    a2 = a2 if formulation == "v" else a
    discounts = np.full(len(s), GAMMA, np.float32)
    return Batch(
        observations=s[:, None].copy(),
        actions=a[:, None].copy(),
        rewards=REWARDS[s, a].astype(np.float32),
        discounts=discounts,
        next_observations=SUCCESSORS[s, a, k][:, None],
        starts=np.zeros(len(s), bool),
        second_discounts=discounts,
        second_observations=SUCCESSORS[s, a2, k2][:, None],
        behavior_probs=BEHAVIOR[a].astype(np.float32),
        second_actions=a2[:, None].copy(),
        second_rewards=REWARDS[s, a2].astype(np.float32),
        second_behavior_probs=BEHAVIOR[a2].astype(np.float32),
    )


@pytest.mark.parametrize(("policy", "backend"), PATHS)
@pytest.mark.parametrize("settings", [{}, {"formulation": "v"}, {"formulation": "v", "v_baseline": True}])
def test_vanilla_over_every_pair_of_samples_is_the_objectives_gradient(policy, backend, settings):
    model = collect(build(policy, backend=backend, residual_mode="vanilla", ent_coef=LAMBDA, **settings), 1)
    batch = every_pair(model.formulation)
    model._sample_batches = lambda *_: [batch]
    expected = true_gradients(model.policy)
    found = gradients_taken(model, lambda: model.train(1, len(batch.rewards)))
    for each, wanted in zip(found, expected, strict=True):
        np.testing.assert_allclose(each, wanted, atol=2e-5, rtol=1e-4)


@pytest.mark.parametrize("formulation", ["q", "v"])
def test_revisits_remove_the_bias_of_reusing_the_next_state(formulation):
    s, a, k = np.tile(np.array([(s, *draw) for s in range(N) for draw in DRAWS]).T, 1000)
    log = {
        "observations": s,
        "actions": a,
        "rewards": REWARDS[s, a],
        "next_observations": SUCCESSORS[s, a, k],
        "terminations": np.zeros(len(s), bool),
        "truncations": np.ones(len(s), bool),
        "behavior_probs": BEHAVIOR[a],
    }

    def error(rule):
        sizes = {"batch_size": len(s), "buffer_size": len(s)}
        settings = {"formulation": formulation, "residual_mode": "vanilla", "ent_coef": LAMBDA}
        model = build("TabularPolicy", second_sample=rule, **settings, **sizes)
        expected = np.concatenate(true_gradients(model.policy))
        found = np.concatenate(gradients_taken(model, lambda: model.learn_offline(log, 1)))
        return np.linalg.norm(found - expected) / np.linalg.norm(expected)

    assert error("revisit") < 0.03
    assert error("same") > 0.1


def test_the_paper_collects_uniformly_whatever_the_actor_prefers():
    env = Recorded()
    model = build("TabularPolicy", env, learning_starts=0, learning_rate=0.0, batch_size=8)
    model.policy.actor.table.data[:, 0] = 50
    model.learn(400)
    assert np.mean([step[1] for step in env.steps]) == pytest.approx(0.5, abs=0.1)


def test_the_papers_step_size_follows_beta():
    env = gym.make("vac/Grid-v0")
    assert isinstance(env.observation_space, spaces.MultiDiscrete)
    rates = [VAC.paper("TabularPolicy", env, beta=beta, buffer_size=10).learning_rate for beta in (30, 300)]
    assert rates[0] == pytest.approx(10 * rates[1])
    with pytest.raises(ValueError, match="learning_rate"):
        VAC.paper("TabularPolicy", env, beta="auto")
