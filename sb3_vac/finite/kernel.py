"""The paper's Algorithm 1, with one pass over the model per iteration. Needs no torch.

States go in blocks, and tables are laid out (A, S), so that the arithmetic vectorises across states.
A model is the CSR triple of the (S·A, S) transitions; for a dense one, its flat data and two empty arrays.
The kernels are plain loops over arrays that are passed in, because those compile fastest.
"""

import math

import numpy as np

from sb3_vac.kernels.jit import kernel

# A probability of exp(FLOOR) times the state's largest is lost in rounding, and counts as 0.
FLOOR = -40.0
# The most that the default policy step raises a log-probability.
MAX_RISE = 2.0
_BLOCK = 992
# Indices stay unsigned, which spares numba its test for negative ones.
_ZERO, _ONE = np.uint64(0), np.uint64(1)
_TAYLOR = tuple(1 / math.factorial(k) for k in range(8, -1, -1))
# The rows of a block's scratch table.
_TOTAL, _MEAN, _RESIDUAL, _STEP, _HIGH, _LOW, _TOP = range(7)


def workspace(rewards: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, ...]:
    """The last arguments of `iterate`."""
    n_actions, n_states = rewards.shape
    # Few enough states that their transitions are still in the cache when they are needed again.
    block = max(8, min(_BLOCK, 2**15 * n_states // max(1, len(data))))
    q, policy = np.empty((2, n_actions, block))
    return q, policy, np.empty((_TOP + 1, block)), np.empty(n_states), np.zeros(n_states)


@kernel
def iterate(
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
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
    q: np.ndarray,
    policy: np.ndarray,
    work: np.ndarray,
    residuals: np.ndarray,
    flow: np.ndarray,
) -> int:
    """Advance `values`, `logits` and `velocity` by one iteration per column of `history`; return `streak`.

    :param negative_weight: h(ℓ) / ℓ where ℓ < 0.
    :param value_rates: η_V for each state.
    :param accelerate: Whether V has Nesterov momentum, dropped whenever it points uphill.
    :param policy_rate: η_π, or 0 for the default step.
    :param logits: (A, S), with a largest entry of 0 in each state, and -inf for an action that is ruled out.
    :param streak: Iterations since the momentum was last dropped.
    :param history: Its rows receive the objective, the share of negative residuals and the policy error.
    :param flow: Zeros; in an iteration it gathers Pᵀ(ρ ℓ).
    """
    n_actions, n_states, block = np.uint64(q.shape[0]), np.uint64(rho.shape[0]), np.uint64(q.shape[1])
    dense = indptr.shape[0] == 0
    # The floor bounds the time that a discarded action needs to come back.
    floor = -np.inf if policy_rate > 0 else FLOOR
    for iteration in range(history.shape[1]):
        error, start = 0.0, _ZERO
        while start < n_states:
            size = block if start + block < n_states else n_states - start

            # q[a, j]: the mean value of the successors of state `start + j`.
            row = start * n_actions
            for j in range(size):
                for a in range(n_actions):
                    mean = 0.0
                    if dense:
                        for t in range(n_states):
                            mean += data[row * n_states + t] * values[t]
                    else:
                        k = np.uint64(indptr[row])
                        while k < indptr[row + _ONE]:
                            mean += data[k] * values[indices[k]]
                            k += _ONE
                    q[a, j] = mean
                    row += _ONE

            # The policy and the residuals; q becomes the advantages.
            for j in range(size):
                work[_TOTAL, j] = work[_MEAN, j] = work[_HIGH, j] = work[_LOW, j] = 0.0
                work[_TOP, j] = -np.inf
            for a in range(n_actions):
                for j in range(size):
                    policy[a, j] = _exp(logits[a, start + j])
                    work[_TOTAL, j] += policy[a, j]
                for j in range(size):
                    logit = logits[a, start + j]
                    soft = rewards[a, start + j] + gamma * q[a, j] - ent_coef * logit
                    q[a, j] = 0.0 if logit == -np.inf else soft
                    work[_MEAN, j] += policy[a, j] * q[a, j]
            for j in range(size):
                work[_TOTAL, j] = 1 / work[_TOTAL, j]
                work[_MEAN, j] *= work[_TOTAL, j]
                work[_RESIDUAL, j] = values[start + j] - work[_MEAN, j]
            if ent_coef > 0:
                for j in range(size):
                    work[_RESIDUAL, j] += ent_coef * math.log(work[_TOTAL, j])
            for a in range(n_actions):
                for j in range(size):
                    advantage = q[a, j] - work[_MEAN, j]
                    q[a, j] = advantage = 0.0 if logits[a, start + j] == -np.inf else advantage
                    work[_HIGH, j] = max(work[_HIGH, j], advantage)
                    work[_LOW, j] = min(work[_LOW, j], advantage)
                for j in range(size):
                    policy[a, j] *= work[_TOTAL, j]
                    error += policy[a, j] * suboptimal[a, start + j]

            # Each state's ρ ℓ flows to its successors under the policy.
            row = start * n_actions
            for j in range(size):
                residuals[start + j] = work[_RESIDUAL, j]
                weight = rho[start + j] * work[_RESIDUAL, j]
                for a in range(n_actions):
                    mass = weight * policy[a, j]
                    if mass != 0 and dense:
                        for t in range(n_states):
                            flow[t] += mass * data[row * n_states + t]
                    elif mass != 0:
                        k = np.uint64(indptr[row])
                        while k < indptr[row + _ONE]:
                            flow[indices[k]] += mass * data[k]
                            k += _ONE
                    row += _ONE

            # The natural-gradient step: logits += η_π β ρ h(ℓ) · advantages.
            for j in range(size):
                residual = work[_RESIDUAL, j]
                step = residual if residual > 0 else negative_weight * residual
                limit = _step_limit(step, residual, work[_HIGH, j], work[_LOW, j], work[_MEAN, j], ent_coef)
                rate = policy_rate * beta * rho[start + j]
                work[_STEP, j] = (
                    step * rate if policy_rate > 0 else step / ((abs(residual) + 1 / beta) * limit)
                )
            for a in range(n_actions):
                for j in range(size):
                    logit = logits[a, start + j] + work[_STEP, j] * q[a, j]
                    logits[a, start + j] = logit
                    work[_TOP, j] = max(work[_TOP, j], logit)
            for a in range(n_actions):
                for j in range(size):
                    logit = logits[a, start + j]
                    logits[a, start + j] = logit if logit == -np.inf else max(logit - work[_TOP, j], floor)
            start += size

        objective = negative = uphill = 0.0
        momentum = streak / (streak + 3) if accelerate else 0.0
        for s in range(n_states):
            objective += rho[s] * (beta / 2 * residuals[s] * residuals[s] - values[s])
            negative += 1.0 if residuals[s] < 0 else 0.0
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
def _exp(x: float) -> float:
    """exp(x) for x ≤ 0, to 14 decimal places. Unlike `math.exp` it vectorises."""
    reduced, y = (x if x > FLOOR else FLOOR) / 64, 0.0
    for coefficient in _TAYLOR:
        y = y * reduced + coefficient
    for _ in range(6):
        y *= y
    return y if x > FLOOR else 0.0


@kernel
def _step_limit(step: float, residual: float, high: float, low: float, mean: float, ent_coef: float) -> float:
    """What the default policy step is divided by, given the extremes of a state's advantages."""
    # Steps toward worse actions (vanilla, ℓ < 0) stay short, or they carry ℓ past 0 and oscillate.
    spread = 4 * (high - low + ent_coef)
    backward = -low / MAX_RISE + spread * (spread / (abs(residual) + 1e-300))
    # λ: never pass the soft-greedy policy. The rest: do not amplify rounding between tied actions.
    return (backward if step < 0 else high / MAX_RISE) + ent_coef + 1e-13 * abs(mean) + 1e-150
