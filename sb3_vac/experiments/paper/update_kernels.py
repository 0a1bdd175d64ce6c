"""The paper's updates on tables, compiled: Algorithms 1 and 2, and the NPG baseline.

Each `run_*` updates its tables in place and returns the policy after each of `marks` steps, which ascend.
"""

import numpy as np

from sb3_vac.experiments.paper.walk_kernels import Torus, Trajectory, next_batch
from sb3_vac.kernels.jit import kernel

# What multiplies the actor's gradient where a state's residual is not positive.
NEGATIVE_WEIGHTS = {"vanilla": 1.0, "clip": 0.0, "flip": -1.0}


@kernel
def _softmax(logits: np.ndarray, policy: np.ndarray, log_policy: np.ndarray) -> None:
    n_states, n_actions = logits.shape
    for s in range(n_states):
        top, total = logits[s, 0], 0.0
        for a in range(1, n_actions):
            top = max(top, logits[s, a])
        for a in range(n_actions):
            # The floor keeps products clear of subnormal numbers, which are slow.
            policy[s, a] = 1.0 if logits[s, a] == top else np.exp(max(logits[s, a] - top, -200.0))
            total += policy[s, a]
        shift = top + np.log(total)
        for a in range(n_actions):
            policy[s, a] /= total
            log_policy[s, a] = logits[s, a] - shift


@kernel
def _soft_values(q: np.ndarray, policy: np.ndarray, log_policy: np.ndarray, ent_coef: float) -> np.ndarray:
    values = np.zeros(len(q))
    for s in range(len(q)):
        for a in range(q.shape[1]):
            values[s] += policy[s, a] * (q[s, a] - ent_coef * log_policy[s, a])
    return values


@kernel
def _sum_residuals(
    q: np.ndarray, values: np.ndarray, rewards: np.ndarray, walk: Trajectory, gamma: float, offset: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The batch's residuals, and their sums: by (s, a), less `offset` each; by s; by second next state."""
    states, actions, seconds = walk.states, walk.actions, walk.seconds
    residuals = np.empty(len(seconds))
    by_pair, by_state, by_second = np.zeros(q.shape), np.zeros(len(q)), np.zeros(len(q))
    for t in range(len(seconds)):
        s, a = states[t], actions[t]
        residual = q[s, a] - rewards[s, a] - gamma * values[states[t + 1]]
        residuals[t] = residual
        by_pair[s, a] += residual - offset
        by_state[s] += residual
        by_second[seconds[t]] += residual
    return residuals, by_pair, by_state, by_second


@kernel
def vac_step(
    q: np.ndarray,
    logits: np.ndarray,
    rewards: np.ndarray,
    walk: Trajectory,
    gamma: float,
    beta: float,
    ent_coef: float,
    negative_weight: float,
    critic_rate: float,
    actor_rate: float,
) -> None:
    """One step of Algorithm 2 on the walk's batch, in place."""
    states, seconds = walk.states, walk.seconds
    policy, log_policy = np.empty(q.shape), np.empty(q.shape)
    _softmax(logits, policy, log_policy)
    values = _soft_values(q, policy, log_policy, ent_coef)
    residuals, by_pair, weights, by_second = _sum_residuals(q, values, rewards, walk, gamma, 1 / beta)
    for s in range(len(q)):
        weights[s] = 1.0 if weights[s] > 0 else negative_weight
    pull = np.zeros(len(q))
    for t in range(len(seconds)):
        pull[seconds[t]] += weights[states[t]] * residuals[t]

    scale = beta / len(seconds)
    for s in range(len(q)):
        for a in range(q.shape[1]):
            advantage = q[s, a] - ent_coef * log_policy[s, a] - values[s]
            logits[s, a] += actor_rate * scale * gamma * pull[s] * policy[s, a] * advantage
            q[s, a] -= critic_rate * scale * (by_pair[s, a] - gamma * by_second[s] * policy[s, a])


@kernel
def npg_step(
    q: np.ndarray,
    logits: np.ndarray,
    rewards: np.ndarray,
    walk: Trajectory,
    gamma: float,
    ent_coef: float,
    tolerance: float,
    critic_rate: float,
    actor_rate: float,
) -> None:
    """One critic step of NPG on the walk's batch, and a policy step if the critic has settled, in place."""
    policy, log_policy = np.empty(q.shape), np.empty(q.shape)
    _softmax(logits, policy, log_policy)
    values = _soft_values(q, policy, log_policy, ent_coef)
    _, by_pair, _, by_second = _sum_residuals(q, values, rewards, walk, gamma, 0.0)
    moved = 0.0
    for s in range(len(q)):
        for a in range(q.shape[1]):
            change = critic_rate / len(walk.seconds) * (by_pair[s, a] - gamma * by_second[s] * policy[s, a])
            q[s, a] -= change
            moved += change**2
    if moved / len(q) < tolerance:
        for s in range(len(q)):
            for a in range(q.shape[1]):
                step = actor_rate / (1 - gamma) * (q[s, a] - ent_coef * log_policy[s, a])
                logits[s, a] = log_policy[s, a] + step


@kernel
def run_vac(
    q: np.ndarray,
    logits: np.ndarray,
    torus: Torus,
    walk: Trajectory,
    rule: int,
    gamma: float,
    beta: float,
    ent_coef: float,
    negative_weight: float,
    critic_rates: np.ndarray,
    actor_rates: np.ndarray,
    marks: np.ndarray,
) -> np.ndarray:
    """Algorithm 2, with a fresh batch and its own pair of rates for each step."""
    policies, scratch, done = np.empty((len(marks), q.shape[0], q.shape[1])), np.empty(q.shape), 0
    for i in range(len(marks)):
        for k in range(done, marks[i]):
            next_batch(torus, walk, rule)
            critic, actor = critic_rates[k], actor_rates[k]
            vac_step(q, logits, torus.rewards, walk, gamma, beta, ent_coef, negative_weight, critic, actor)
        done = marks[i]
        _softmax(logits, policies[i], scratch)
    return policies


@kernel
def run_npg(
    q: np.ndarray,
    logits: np.ndarray,
    torus: Torus,
    walk: Trajectory,
    rule: int,
    gamma: float,
    ent_coef: float,
    tolerance: float,
    critic_rate: float,
    actor_rate: float,
    marks: np.ndarray,
) -> np.ndarray:
    """NPG, with a fresh batch for each critic step."""
    policies, scratch, done = np.empty((len(marks), q.shape[0], q.shape[1])), np.empty(q.shape), 0
    for i in range(len(marks)):
        for _ in range(done, marks[i]):
            next_batch(torus, walk, rule)
            npg_step(q, logits, torus.rewards, walk, gamma, ent_coef, tolerance, critic_rate, actor_rate)
        done = marks[i]
        _softmax(logits, policies[i], scratch)
    return policies


@kernel
def run_model_based(
    values: np.ndarray,
    logits: np.ndarray,
    successors: np.ndarray,
    rewards: np.ndarray,
    gamma: float,
    beta: float,
    ent_coef: float,
    negative_weight: float,
    critic_rate: float,
    actor_rate: float,
    marks: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Algorithm 1 with ρ = 1 where (s, a) always leads to `successors[s, a]`.

    Also returns the share of states with a negative residual at each mark.
    """
    n_states, n_actions = logits.shape
    policies, negative = np.empty((len(marks), n_states, n_actions)), np.zeros(len(marks))
    log_policy, soft_q = np.empty(logits.shape), np.empty(logits.shape)
    residuals, inflow = np.empty(n_states), np.zeros(n_states)
    i, done = 0, 0
    while True:
        policy = policies[i]
        _softmax(logits, policy, log_policy)
        for s in range(n_states):
            residual = values[s]
            for a in range(n_actions):
                soft_q[s, a] = rewards[s, a] + gamma * values[successors[s, a]] - ent_coef * log_policy[s, a]
                residual -= policy[s, a] * soft_q[s, a]
            residuals[s] = residual
        if done == marks[i]:
            for s in range(n_states):
                negative[i] += residuals[s] < 0
            i += 1
            if i == len(marks):
                break
        for s in range(n_states):
            pull = actor_rate * beta * residuals[s] * (1.0 if residuals[s] > 0 else negative_weight)
            for a in range(n_actions):
                logits[s, a] = log_policy[s, a] + pull * soft_q[s, a]
                inflow[successors[s, a]] += policy[s, a] * residuals[s]
        for s in range(n_states):
            values[s] -= critic_rate * (beta * (residuals[s] - gamma * inflow[s]) - 1)
            inflow[s] = 0.0
        done += 1
    for i in range(len(marks)):
        negative[i] /= n_states
    return policies, negative
