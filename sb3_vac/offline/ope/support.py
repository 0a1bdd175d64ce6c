"""What a log can speak for: which of a policy's decisions, and how long a return."""

import numpy as np

from sb3_vac.offline.data.log import Log
from sb3_vac.offline.models.behavior import BoxBehavior
from sb3_vac.offline.models.counts import MAX_GAMMA

MOST_UNSUPPORTED = 0.1
"""Past this share of unsupported decisions, an estimate is worthless."""
_LEAST_CHANCE = 0.25  # as a share of a uniform policy's
_TAIL = 0.005  # the share of the logged Box actions, on each side, that is too thin to judge by
_ROUNDING = 1e-3  # of a Box action, on a scale from -1 to 1
_EDGE_ROWS = 8
_NEAR = 0.4  # standard deviations past an edge, up to which a model may be trusted
_ROLLOUTS, _MOST_STEPS, _MOST_ROWS = 200, 200, 20_000


def steps(log: Log) -> np.ndarray:
    """Each row's step in its episode, from 0."""
    assert log.starts is not None
    return np.arange(len(log)) - np.flatnonzero(log.starts)[log.episodes]


def cut_rows(log: Log) -> np.ndarray:
    """True for the last row of each episode that did not terminate."""
    assert log.starts is not None
    return np.append(log.starts[1:], True) & ~log.terminations


def deadline(log: Log) -> int | None:
    """The number of steps after which every episode terminates, if many last that long."""
    if log.starts is None:
        return None
    numbers = steps(log)
    last = numbers == numbers.max()
    many = last.sum() >= max(3, 0.2 * log.starts.sum())
    return int(numbers.max()) + 1 if many and numbers.max() > 0 and log.terminations[last].all() else None


def possible_returns(log: Log, gamma: float) -> tuple[float, float]:
    """The range of returns that the log's rewards can add up to, with 0 for an unforeseen ending."""
    rewards, ends = log.rewards.astype(float), log.terminations
    going, final = (np.array([r.min(initial=0), r.max(initial=0)]) for r in (rewards[~ends], rewards[ends]))
    # A discounted return is a weighted mean of each reward repeated for ever, and of the final one.
    sizes = np.maximum(np.abs(going) / (1 - min(gamma, MAX_GAMMA)), np.abs(final))
    # Undiscounted episodes have to end somewhere: at ten times the longest, unless the log shows where.
    length = deadline(log) or (10 * (int(steps(log).max()) + 1) if gamma == 1 else None)
    if length is not None:
        sizes = np.minimum(sizes, np.abs(going * (gamma ** np.arange(length - 1)).sum() + final))
    return 0.0 - float(sizes[0]), float(sizes[1])


def unsupported_choices(chances: np.ndarray, agrees: np.ndarray, choices: float) -> np.ndarray:
    """The rows where the policy's action is unlikely, and less likely than wherever the log has it.

    So a rare action counts as supported once the log has rows of it in such cases.

    :param chances: the fitted probability of the policy's action in each row
    :param agrees: where the logged action is the policy's
    """
    if not agrees.any():
        return ~agrees
    rarest = np.sort(chances[agrees])[:2][-1]  # one row may be a slip
    return ~agrees & (chances < min(_LEAST_CHANCE / choices, rarest / 2))


def unsupported_box(chosen: np.ndarray, taken: np.ndarray, behavior: BoxBehavior) -> np.ndarray:
    """The rows where the policy's action lies further out than the log varied in such cases, on that side.

    :param chosen: the policy's actions, on a scale from -1 to 1
    :param taken: the logged ones
    """
    errors = (chosen - behavior.means) / behavior.distances
    least, most = np.quantile(behavior.errors, [_TAIL, 1 - _TAIL], axis=0)
    far = (errors < least) | (errors > most) | behavior.follows_a_rule
    return (far & (np.abs(chosen - taken) > _ROUNDING)).any(axis=1)


def escaping_share(log: Log, x: np.ndarray, next_x: np.ndarray, used: np.ndarray, gamma: float) -> float:
    """The share of a policy's decisions in states beyond the range of the rows that speak for it.

    Each single decision may be supported, and yet their repetition drive an observation on and on. This
    follows a linear model of the steps, past those edges only at which the rows do move further out.

    :param next_x: the next features under the policy, which hold for the rows in `used`
    """
    rng, ends = np.random.default_rng(0), log.terminations
    rows = rng.permutation(np.flatnonzero(used))[:_MOST_ROWS]
    going = rows[~ends[rows]]
    if len(going) < 5 * _EDGE_ROWS:
        return 0.0
    limits = []
    for sign in (-1, 1):
        extreme = rows[np.argsort(sign * x[rows], axis=0)[-_EDGE_ROWS:]]
        outer = going[np.argsort(sign * x[going], axis=0)[-max(len(going) // 10, _EDGE_ROWS) :]]
        moves = sign * (np.take_along_axis(next_x, outer, 0) - np.take_along_axis(x, outer, 0))
        is_open = moves.mean(axis=0) > 2 * moves.std(axis=0) / len(moves) ** 0.5
        is_open &= ends[extreme].mean(axis=0) <= 0.75
        limits.append(np.where(is_open, np.take_along_axis(x, extreme[:1], 0)[0], sign * np.inf))
    if np.isinf(limits).all():
        return 0.0

    coefficients, intercept = linear_fit(x[going], next_x[going])
    states, discount = rng.choice(x[log.starts], _ROLLOUTS), gamma * len(going) / len(rows)
    discounts, outside = discount ** np.arange(_MOST_STEPS), []
    for _ in discounts[discounts > 0.01]:
        beyond = np.maximum(limits[0] - states, states - limits[1]).max(axis=1)
        outside.append(np.clip(beyond - _NEAR, 0, 1).mean())
        states = np.clip(states @ coefficients + intercept, -20, 20)
    return float(np.average(outside, weights=discounts[: len(outside)]))


def linear_fit(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A ridge regression's coefficients, (inputs, outputs), and its intercepts."""
    from sklearn.linear_model import Ridge

    model = Ridge(alpha=0.1).fit(x.astype(float), y)
    return model.coef_.reshape(y.shape[1], -1).T, model.intercept_


def lacks_support(share: float) -> str:
    return (
        f"it rests on decisions that the log does not support ({share:.0%} of the policy's). Hold out more "
        "episodes, keep the policy closer to the logged actions, or try it out."
    )
