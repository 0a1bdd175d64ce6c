"""The paper's Algorithm 1: variational actor-critic on a known model."""

import logging
import warnings
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import entr

from sb3_vac.finite import checks, linear
from sb3_vac.finite.exact import (
    DWARFED,
    ConvergenceWarning,
    Solution,
    action_gaps,
    dwarfed,
    greedy,
    reward_scale,
    solve_exact,
)
from sb3_vac.finite.mdp import FiniteMDP

# h(ℓ) / ℓ for a negative residual ℓ.
NEGATIVE_WEIGHTS = {"vanilla": 1.0, "clip": 0.0, "flip": -1.0}
_HISTORY = ("objective", "negative_residuals", "policy_error")
# A reward this many times the largest possible value below its state's best is a way to say "unavailable".
_HOPELESS = 100
_LOG = logging.getLogger(__package__)


@dataclass(frozen=True, eq=False)
class VACSolution(Solution):
    """Where Algorithm 1 stopped. `values` is its V, which at a fixed point exceeds the policy's true values.

    :param beta: The β that was used.
    :param residuals: (S,) Bellman residuals, all positive at a fixed point.
    :param history: One entry for the start of each iteration, under `"objective"`, `"negative_residuals"`
        (their share of the states) and `"policy_error"` (the mean probability of an action that is not
        optimal without entropy).
    """

    beta: float
    residuals: np.ndarray
    history: dict[str, np.ndarray]


def solve_vac(
    mdp: FiniteMDP,
    beta: float | Literal["auto"] = "auto",
    ent_coef: float = 0.0,
    residual_mode: str = "flip",
    *,
    rho: ArrayLike | None = None,
    learning_rate: float | None = None,
    actor_learning_rate: float | None = None,
    initial_values: ArrayLike | None = None,
    initial_policy: ArrayLike | None = None,
    tol: float = 1e-8,
    max_iter: int = 200_000,
) -> VACSolution:
    """Minimise `-ρ·V + β/2 Σ ρ ℓ²` over values V and a softmax policy, where ℓ is the Bellman residual.

    With both learning rates given, each iteration is exactly the paper's. A run that reaches no fixed point
    gives a `ConvergenceWarning`. A fixed point need not be optimal unless β exceeds `sufficient_beta`.

    :param mdp: The model.
    :param beta: β, the weight of the residuals; `"auto"` is `sufficient_beta`.
    :param ent_coef: λ, the weight of the policy's entropy in each step's reward.
    :param residual_mode: What the policy step does with a negative residual: `"vanilla"` keeps it,
        `"clip"` makes it 0 and `"flip"` changes its sign.
    :param rho: ρ, a positive weight for each state or one for all, used as given. Default: 1/S.
    :param learning_rate: η_V. Default: the inverse of each state's curvature, with Nesterov momentum.
    :param actor_learning_rate: η_π. Default: adapted to each state's advantages.
    :param initial_values: (S,). Default: a constant upper bound on the optimal values.
    :param initial_policy: (S, A) probabilities, positive for the available actions. Default: uniform.
    :param tol: Distance from a fixed point at which to stop, relative to the largest value.
    :param max_iter: Most iterations.
    """
    # Importing numba takes longer than most exact solves.
    from sb3_vac.finite.kernel import iterate, workspace

    if not (isinstance(beta, str) and beta == "auto"):
        beta = checks.number("beta", beta)
    tol = checks.number("tol", tol)
    ent_coef = checks.number("ent_coef", ent_coef, allow_zero=True)
    max_iter = checks.count("max_iter", max_iter)
    if residual_mode not in tuple(NEGATIVE_WEIGHTS):
        raise ValueError(f"residual_mode must be one of {list(NEGATIVE_WEIGHTS)}, got {residual_mode!r}")
    given = {"learning_rate": learning_rate, "actor_learning_rate": actor_learning_rate}
    value_rate, policy_rate = (0.0 if v is None else checks.number(name, v) for name, v in given.items())
    weights = _state_weights(mdp, rho)
    usable = mdp.action_masks if policy_rate else _worth_trying(mdp, ent_coef)
    values, logits = _start(mdp, ent_coef, initial_values, initial_policy, usable)

    model, rewards = _kernel_model(mdp.transitions), mdp._finite_rewards.T.copy()
    work = workspace(rewards, model[0])
    gaps = action_gaps(mdp, solve_exact(mdp).values)
    suboptimal = (gaps > 0).T.copy()
    # `tol` goes by the largest value, so there it could pass a policy that beta="auto" promises to rule out.
    doubtful = isinstance(beta, str) and not ent_coef and dwarfed(mdp)
    if isinstance(beta, str):
        beta = _beta_for_gaps(mdp, weights, gaps)
    del gaps
    value_rates = np.full(mdp.n_states, value_rate) if value_rate else 1 / (beta * _curvature(mdp, weights))
    objective = (mdp.gamma, weights, beta, ent_coef)
    settings = (*objective, NEGATIVE_WEIGHTS[residual_mode], value_rates, not value_rate, policy_rate)
    fixed = (*model, rewards, *settings, suboptimal)
    velocity, streak, iterations, records = np.zeros(mdp.n_states), 0, 0, []
    # A check costs some iterations, so checks thin out; they still come often enough for Ctrl-C.
    longest = 10**8 // (len(model[0]) + 10 * rewards.size)
    while True:
        record = np.empty(
            (len(_HISTORY), min(max(100, min(iterations // 8, longest)), max_iter - iterations))
        )
        streak = iterate(*fixed, values, logits, velocity, streak, record, *work)
        records.append(record)
        iterations += record.shape[1]
        with np.errstate(all="ignore"):
            policy = np.exp(logits)
            policy = (policy / policy.sum(axis=0)).T.copy()
            residuals, obstacle = _assess(mdp, weights, beta, ent_coef, values, policy, tol)
        if doubtful and not obstacle and suboptimal[policy.argmax(axis=1), np.arange(mdp.n_states)].any():
            obstacle = f"the policy is not optimal, and {DWARFED}"
        diverged = not (np.isfinite(record[0, -1]) and np.isfinite(residuals).all())
        if diverged or not obstacle or iterations == max_iter:
            break
        _LOG.info("VAC, iteration %d of at most %d: %s", iterations, max_iter, obstacle)

    rates = " or ".join(name for name, rate in given.items() if rate is not None)
    if diverged:
        remedy = f"Lower {rates}, or keep the default." if rates else "Scale down the rewards, beta or rho."
        message = f"diverged within {iterations:,} iterations: the objective overflowed. {remedy}"
    elif obstacle:
        remedies = ["Raise max_iter"]
        if rates:
            remedies.append(f"leave {rates} at the default")
        if residual_mode != "flip":
            remedies.append("use residual_mode='flip'")
        message = (
            f"did not converge in max_iter={max_iter:,} iterations: {obstacle}. {', or '.join(remedies)}."
        )
    else:
        message = f"converged in {iterations:,} iterations"
    converged = not (diverged or obstacle)
    if not converged:
        warnings.warn(f"solve_vac {message}", ConvergenceWarning, stacklevel=2)
    history = dict(zip(_HISTORY, np.concatenate(records, axis=1), strict=True))
    return VACSolution(values, policy, converged, iterations, message, beta, residuals, history)


def sufficient_beta(
    mdp: FiniteMDP, *, rho: ArrayLike | None = None, value_error: float | None = None
) -> float:
    """The paper's β₀ = Σρ / (min ρ · α · (1 − γ)²). It is safe, and far above what most models need.

    Above it, every fixed point of `solve_vac` has values within α of the optimum, for any `ent_coef`.
    By default α is a third of the least that a suboptimal action loses, which makes the policy optimal at
    `ent_coef=0`. If all actions are optimal any β will do, and the result is 1.

    :param mdp: The model.
    :param rho: As in `solve_vac`.
    :param value_error: α.
    """
    weights = _state_weights(mdp, rho)
    if value_error is None:
        return _beta_for_gaps(mdp, weights, action_gaps(mdp, solve_exact(mdp).values))
    return _beta_for_error(mdp, weights, checks.number("value_error", value_error))


def _beta_for_gaps(mdp: FiniteMDP, rho: np.ndarray, gaps: np.ndarray) -> float:
    losses = (gaps > 0) & mdp.action_masks
    beta = _beta_for_error(mdp, rho, gaps[losses].min() / 3) if losses.any() else 0.0
    # A bound set by a huge penalty alone would leave V about as far off as the penalty is large.
    return beta if (losses & _worth_trying(mdp, 0.0)).any() else max(beta, 1.0)


def _worth_trying(mdp: FiniteMDP, ent_coef: float) -> np.ndarray:
    """(S, A): False where an action is unavailable, or penalised beyond anything the future could repay.

    The default policy step keeps a trace of every action, and a trace of such a penalty swamps the values.
    """
    reach = (reward_scale(mdp) + ent_coef * np.log(mdp.n_actions)) / (1 - mdp.gamma)
    return mdp.action_masks & (mdp.rewards >= greedy(mdp.rewards, 0.0)[1][:, None] - _HOPELESS * reach)


def _beta_for_error(mdp: FiniteMDP, rho: np.ndarray, alpha: float) -> float:
    return float(rho.sum() / rho.min() / (alpha * (1 - mdp.gamma) ** 2))


def _state_weights(mdp: FiniteMDP, rho: ArrayLike | None) -> np.ndarray:
    if rho is None or np.isscalar(rho):
        return np.full(mdp.n_states, 1 / mdp.n_states if rho is None else checks.number("rho", rho))
    weights = checks.finite_array("rho", rho, (mdp.n_states,))
    if weights.min() <= 0:
        raise ValueError(f"rho must be positive, but has {weights.min()} at state {weights.argmin()}")
    return weights


def _start(
    mdp: FiniteMDP, ent_coef: float, values: ArrayLike | None, policy: ArrayLike | None, usable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The first values, and (A, S) logits, which are -inf for the actions that are not `usable`."""
    if values is None:
        # No residual is negative here, which spares vanilla and clip their slow start.
        bounds = (mdp.rewards + ent_coef * np.log(mdp.n_actions)) / (1 - mdp.gamma * (1 - mdp.termination))
        values = np.full(mdp.n_states, bounds.max())
    values = checks.finite_array("initial_values", values, (mdp.n_states,))
    if policy is None:
        logits = np.where(usable, 0.0, -np.inf)
    else:
        policy = checks.distributions("initial_policy", policy, mdp.rewards.shape)
        mdp._refuse_unavailable("initial_policy", policy)
        if (lacking := usable & (policy == 0)).any():
            state, action = np.argwhere(lacking)[0]
            raise ValueError(
                f"initial_policy is a softmax, so it cannot be 0 as at state {state}, action {action}"
            )
        policy *= usable
        with np.errstate(divide="ignore"):
            logits = np.log(policy / policy.max(axis=1, keepdims=True))
    return values, logits.T.copy()


def _curvature(mdp: FiniteMDP, rho: np.ndarray) -> np.ndarray:
    """Bounds each absolute row sum of the Hessian in V, over β, for all policies: its inverse is stable."""
    if isinstance(mdp.transitions, np.ndarray):
        inflow = rho @ mdp.transitions.reshape(*mdp.rewards.shape, -1).max(axis=1)
    else:
        inflow = np.minimum(np.repeat(rho, mdp.n_actions) @ mdp.transitions, rho.sum())
    return (1 + mdp.gamma) * (rho + mdp.gamma * inflow)


def _kernel_model(transitions: linear.Matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if isinstance(transitions, np.ndarray):
        return transitions.ravel(), np.empty(0, np.uint32), np.empty(0, np.uint32)
    unsigned = f"u{transitions.indices.itemsize}"
    return transitions.data, transitions.indices.view(unsigned), transitions.indptr.view(unsigned)


def _assess(
    mdp: FiniteMDP,
    rho: np.ndarray,
    beta: float,
    ent_coef: float,
    values: np.ndarray,
    policy: np.ndarray,
    tol: float,
) -> tuple[np.ndarray, str]:
    """The residuals, and what keeps this point from being a fixed point: empty if nothing does."""
    gamma, q = mdp.gamma, mdp._q_values(values)
    residuals = values - np.einsum("sa,sa->s", policy, np.where(mdp.action_masks, q, 0.0))
    if ent_coef:
        residuals -= ent_coef * np.einsum("sa->s", entr(policy))
    scale = max(linear.sup(values), linear.sup(residuals))
    noise = linear.ROUNDING * scale
    if negative := np.count_nonzero(residuals < -noise):
        return residuals, f"{negative:,} of {mdp.n_states:,} residuals are still negative"

    def inflow(mass: np.ndarray) -> np.ndarray:
        return gamma * ((policy * mass[:, None]).ravel() @ mdp.transitions)

    # If |G_V| ≤ ε ρ, each residual is within a share ε of its positive limit, which bounds V's error.
    gradient = beta * (rho * residuals - inflow(rho * residuals)) - rho
    rounding = beta * noise * np.minimum(rho + inflow(rho), 1000 * rho)
    share = max(0.0, float(((abs(gradient) - rounding) / rho).max()))
    if not share < 0.5:
        return residuals, f"the values are far from stationary (their gradient is {share:.3g} times rho)"
    error = share / (1 - share) * residuals.max() / (1 - gamma)
    if not error <= tol * scale:
        return residuals, f"the values may be {error:.3g} from their fixed point"

    best, improved = greedy(q, ent_coef)
    regret = improved - (values - residuals)
    if ent_coef:  # the regret alone is of second order in the policy's error
        regret = np.maximum(regret, ent_coef * (1 - gamma) * abs(best - policy).max(axis=1))
    if not regret.max() <= max(tol * scale * (1 - gamma), 8 * noise):
        return residuals, f"the policy can still gain {regret.max():.3g} at state {regret.argmax()}"
    return residuals, ""
