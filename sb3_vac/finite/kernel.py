"""The paper's Algorithm 1, with one pass over the model per iteration. Needs no torch.

States go in blocks, and tables are laid out (A, S), so that the arithmetic vectorises across states.
A model is the CSR triple of the (S·A, S) transitions; for a dense one, its flat data and two empty arrays.
"""

import math

import numpy as np

from sb3_vac.kernels.jit import kernel

Model = tuple[np.ndarray, np.ndarray, np.ndarray]

# A probability of exp(FLOOR) times the state's largest is lost in rounding, and counts as 0.
FLOOR = -40.0
# The most that the default policy step raises a log-probability.
MAX_RISE = 2.0
_BLOCK = 992
# Counters stay unsigned, which spares numba its test for negative indices.
_ZERO, _ONE = np.uint64(0), np.uint64(1)
_TAYLOR = tuple(1 / math.factorial(k) for k in range(8, -1, -1))


@kernel
def iterate(
    model: Model,
    rewards: np.ndarray,
    gamma: float,
    rho: np.ndarray,
    beta: float,
    ent_coef: float,
    negative_weight: float,
    value_rates: np.ndarray,
    accelerate: bool,
    policy_rate: float,
    suboptimal: np.ndarray,
    values: np.ndarray,
    logits: np.ndarray,
    velocity: np.ndarray,
    streak: int,
    history: np.ndarray,
) -> int:
    """Advance `values`, `logits` and `velocity` by one iteration per column of `history`; return `streak`.

    :param negative_weight: h(ℓ) / ℓ where ℓ < 0.
    :param value_rates: η_V for each state.
    :param accelerate: Whether V has Nesterov momentum, dropped whenever it points uphill.
    :param policy_rate: η_π, or 0 for the default step.
    :param logits: (A, S), with a largest entry of 0 in each state.
    :param streak: Iterations since the momentum was last dropped.
    :param history: Its rows receive the objective, the share of negative residuals and the policy error.
    """
    n_actions, n_states = rewards.shape
    # Few enough states that their transitions are still in the cache when they are needed again.
    block = max(8, min(_BLOCK, 2**15 * n_states // max(1, len(model[0]))))
    q, policy = np.empty((2, n_actions, block))
    work = np.empty((6, block))
    flow = np.zeros(n_states)  # Pᵀ(ρ ℓ)
    residuals = np.empty(n_states)
    for iteration in range(history.shape[1]):
        error = 0.0
        for start in range(0, n_states, block):
            stop = min(start + block, n_states)
            residual, weights = residuals[start:stop], rho[start:stop]
            _look_ahead(model, values, start, stop, q)
            error += _residuals(
                rewards, gamma, ent_coef, suboptimal, values, logits, start, q, policy, work, residual
            )
            _spread(model, policy, weights, residual, start, flow)
            _policy_step(
                q, weights, beta, ent_coef, negative_weight, policy_rate, residual, start, work, logits
            )

        objective = negative = uphill = 0.0
        for s in range(n_states):
            objective += rho[s] * (beta / 2 * residuals[s] * residuals[s] - values[s])
            negative += 1.0 if residuals[s] < 0 else 0.0
        momentum = streak / (streak + 3) if accelerate else 0.0
        for s in range(n_states):
            gradient = beta * (rho[s] * residuals[s] - gamma * flow[s]) - rho[s]
            move = -value_rates[s] * gradient
            speed = velocity[s] + move
            uphill += gradient * speed
            velocity[s] = momentum * speed
            values[s] += move + momentum * speed
            flow[s] = 0.0
        streak = 0 if uphill > 0 else streak + 1
        history[0, iteration] = objective
        history[1, iteration] = negative / n_states
        history[2, iteration] = error / n_states
    return streak


@kernel
def _look_ahead(model: Model, values: np.ndarray, start: int, stop: int, out: np.ndarray) -> None:
    """`out[a, j]` = the mean value of the successors of state `start + j`."""
    data, indices, indptr = model
    n_actions, n_states = len(out), len(values)
    if len(indptr) == 0:
        rows = data[start * n_actions * n_states : stop * n_actions * n_states].reshape(-1, n_states)
        means = rows @ values
        for a in range(n_actions):
            for j in range(stop - start):
                out[a, j] = means[j * n_actions + a]
        return
    ends = indptr[start * n_actions + 1 :]
    k, row = np.uint64(indptr[start * n_actions]), _ZERO
    for j in range(stop - start):
        for a in range(n_actions):
            mean = 0.0
            while k < ends[row]:
                mean += data[k] * values[indices[k]]
                k += _ONE
            out[a, j] = mean
            row += _ONE


@kernel
def _residuals(
    rewards: np.ndarray,
    gamma: float,
    ent_coef: float,
    suboptimal: np.ndarray,
    values: np.ndarray,
    logits: np.ndarray,
    start: int,
    q: np.ndarray,
    policy: np.ndarray,
    work: np.ndarray,
    residual: np.ndarray,
) -> float:
    """Fill `policy` and `residual`, turn `q` into advantages, and return the mass on suboptimal actions."""
    size = len(residual)
    total, mean = work[0], work[1]
    total[:] = 0.0
    mean[:] = 0.0
    for a in range(len(q)):
        logit, reward, q_a, pi = logits[a, start:], rewards[a, start:], q[a], policy[a]
        for j in range(size):
            pi[j] = _exp(logit[j])
            total[j] += pi[j]
        for j in range(size):
            q_a[j] = reward[j] + gamma * q_a[j] - ent_coef * logit[j]
            mean[j] += pi[j] * q_a[j]
    value = values[start:]
    for j in range(size):
        total[j] = 1 / total[j]
        mean[j] *= total[j]
        residual[j] = value[j] - mean[j]
    if ent_coef > 0:
        for j in range(size):
            residual[j] += ent_coef * math.log(total[j])
    error = 0.0
    for a in range(len(q)):
        wrong, q_a, pi = suboptimal[a, start:], q[a], policy[a]
        for j in range(size):
            q_a[j] -= mean[j]
            pi[j] *= total[j]
            error += pi[j] * wrong[j]
    return error


@kernel
def _exp(x: float) -> float:
    """exp(x) for x ≤ 0, to 14 decimal places. Unlike `math.exp` it vectorises."""
    reduced, y = max(x, FLOOR) / 64, 0.0
    for coefficient in _TAYLOR:
        y = y * reduced + coefficient
    for _ in range(6):
        y *= y
    return y if x > FLOOR else 0.0


@kernel
def _spread(
    model: Model, policy: np.ndarray, rho: np.ndarray, residual: np.ndarray, start: int, flow: np.ndarray
) -> None:
    """Add each state's `ρ ℓ` to the `flow` of its successors under the policy."""
    data, indices, indptr = model
    n_actions, n_states = len(policy), len(flow)
    if len(indptr) == 0:
        for j in range(len(residual)):
            for a in range(n_actions):
                mass = rho[j] * residual[j] * policy[a, j]
                if mass != 0:
                    probabilities = data[((start + j) * n_actions + a) * n_states :]
                    for t in range(n_states):
                        flow[t] += mass * probabilities[t]
        return
    ends = indptr[start * n_actions + 1 :]
    k, row = np.uint64(indptr[start * n_actions]), _ZERO
    for j in range(len(residual)):
        weight = rho[j] * residual[j]
        for a in range(n_actions):
            mass, end = weight * policy[a, j], np.uint64(ends[row])
            if mass != 0:
                while k < end:
                    flow[indices[k]] += mass * data[k]
                    k += _ONE
            k, row = end, row + _ONE


@kernel
def _policy_step(
    advantages: np.ndarray,
    rho: np.ndarray,
    beta: float,
    ent_coef: float,
    negative_weight: float,
    rate: float,
    residual: np.ndarray,
    start: int,
    work: np.ndarray,
    logits: np.ndarray,
) -> None:
    """The natural-gradient step: `logits += η_π β ρ h(ℓ) · advantages`."""
    size = len(residual)
    mean, step, high, low, top = work[1], work[2], work[3], work[4], work[5]
    for j in range(size):
        step[j] = residual[j] if residual[j] > 0 else negative_weight * residual[j]
    if rate > 0:
        floor = -np.inf
        for j in range(size):
            step[j] *= rate * beta * rho[j]
    else:
        # The floor bounds the time that a discarded action needs to come back.
        floor = FLOOR
        high[:] = 0.0
        low[:] = 0.0
        for a in range(len(advantages)):
            advantage = advantages[a]
            for j in range(size):
                high[j] = max(high[j], advantage[j])
                low[j] = min(low[j], advantage[j])
        for j in range(size):
            # Steps toward worse actions (vanilla, ℓ < 0) stay short, or they carry ℓ past 0 and oscillate.
            spread = 4 * (high[j] - low[j] + ent_coef)
            backward = -low[j] / MAX_RISE + spread * (spread / (abs(residual[j]) + 1e-300))
            limit = backward if step[j] < 0 else high[j] / MAX_RISE
            # λ: never pass the soft-greedy policy. The rest: do not amplify rounding between tied actions.
            limit += ent_coef + 1e-13 * abs(mean[j]) + 1e-150
            step[j] /= (abs(residual[j]) + 1 / beta) * limit
    top[:] = -np.inf
    for a in range(len(advantages)):
        logit, advantage = logits[a, start:], advantages[a]
        for j in range(size):
            logit[j] += step[j] * advantage[j]
            top[j] = max(top[j], logit[j])
    for a in range(len(advantages)):
        logit = logits[a, start:]
        for j in range(size):
            logit[j] = max(logit[j] - top[j], floor)
