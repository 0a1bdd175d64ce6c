"""Made-up tables as businesses keep them, for the study of `estimate_value`.

On even seeds the policy gains nothing, or loses. No reader is told of a cluster unless the kind's name says
so.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from benchmarks.offline.estimate_logs import Case
from sb3_vac.offline import read_log

START = pd.Timestamp("2025-01-01")


def _begin(seed: int, rows: int, columns: int = 3) -> tuple[np.random.Generator, np.ndarray, int]:
    rng = np.random.default_rng(seed)
    return rng, rng.normal(size=(rows, columns)), seed % 2


def _single(x: np.ndarray, options: dict[str, Any] | None = None, **columns: Any) -> Any:
    frame = pd.DataFrame({f"obs_{i}": column for i, column in enumerate(x.T)} | columns)
    return read_log(frame, episode_id=False, verbose=False, **options or {})


def grouped(name: str, groups: int, size: int, seed: int) -> Case:
    """Whole groups are in one arm, and have a level of their own."""
    rng, x, effect = _begin(seed, groups * size)
    who = rng.permutation(np.repeat(np.arange(groups), size))
    arm = rng.permutation(np.arange(groups) % 2)[who]
    reward = 0.5 * x[:, 0] + 0.7 * rng.normal(size=groups)[who] + effect * arm + rng.normal(size=len(x))
    labels, options = (START + pd.to_timedelta(who, "D"), {"time": name}) if name == "date" else (who, {})
    return Case(_single(x, options, action=arm, reward=reward, **{name: labels}), 1, 1.0, effect, effect / 2)


def roll_out(options: dict[str, Any], seed: int) -> Case:
    """The offer spreads over a year in which sales rise."""
    rng, x, effect = _begin(seed, 3000)
    day = rng.integers(0, 365, len(x))
    arm = (rng.random(len(x)) < 0.15 + 0.7 * day / 364).astype(int)
    reward = 0.5 * x[:, 0] - 0.6 * np.cos(np.pi * day / 364) + 0.3 * effect * arm + rng.normal(size=len(x))
    log = _single(x, options, date=START + pd.to_timedelta(day, "D"), action=arm, reward=reward)
    return Case(log, 1, 1.0, 0.3 * effect, 0.15 * effect)


def subscriptions(seed: int) -> Case:
    """The export cuts each history off at a random month. A discount may lower the churn."""
    rng, x, effect = _begin(seed, 2000, 1)
    followed, alive, months = rng.integers(1, 13, len(x)), np.arange(len(x)), []

    def churn(x: np.ndarray, discount: Any) -> np.ndarray:
        return expit(-1.4 + 0.5 * np.tanh(x) - 0.5 * effect * discount)

    for month in range(12):
        discount = rng.integers(0, 2, len(alive))
        left = rng.random(len(alive)) < churn(x[alive, 0], discount)
        columns = {"episode_id": alive, "step": month, "obs_0": x[alive, 0], "action": discount}
        months.append(pd.DataFrame(columns | {"reward": 1.0, "terminated": left}))
        alive = alive[~left & (followed[alive] > month + 1)]
    many = rng.normal(size=200_000)
    risks = churn(many, 1), (churn(many, 0) + churn(many, 1)) / 2
    value, logged = (float(np.mean(1 / (1 - 0.95 * (1 - risk)))) for risk in risks)
    return Case(read_log(pd.concat(months), verbose=False), 1, 0.95, value, logged)


def prices(test: float, seed: int) -> Case:
    """A rule sets the price, which a test may vary. Demand has an elasticity of 3, so a mark-up loses."""
    rng, x, effect = _begin(seed, 3000, 4)
    x = np.tanh(x)

    def rule(x: np.ndarray) -> np.ndarray:
        return 40 * np.exp(0.4 * x[:, 0] + 0.2 * x[:, 1] * x[:, 2])

    factors, change = 1 + test * rng.uniform(-1, 1, len(x)), (1.03, 0.97)[effect]
    price = (rule(x) * factors).round(2)
    log = _single(x, action=price, reward=price * rng.poisson(10 * factors**-3))
    size = 10 * rule(np.tanh(rng.normal(size=(400_000, 4)))).mean()
    return Case(
        log, lambda frame: change * rule(frame.to_numpy()), 1.0, size * change**-2, size / (1 - test**2)
    )


def wide_dose(seed: int) -> Case:
    """Three of thirty columns make a patient ill, and the dose higher."""
    rng, x, effect = _begin(seed, 3000, 30)

    def usual(x: np.ndarray) -> np.ndarray:
        return 5 + 0.7 * (np.abs(x[:, :3]).sum(axis=1) - 3 * np.sqrt(2 / np.pi))

    extra = rng.normal(size=len(x))
    reward = (5 - usual(x)) / 0.7 - 0.3 * effect * extra + 0.5 * rng.normal(size=len(x))
    log = _single(x, action=usual(x) + extra, reward=reward)
    return Case(log, lambda frame: usual(frame.to_numpy()) - 0.7, 1.0, 0.21 * effect, 0.0)


def hidden_dose(seed: int) -> Case:
    """What the doctors saw is not recorded, but the density of each dose is."""
    rng, x, effect = _begin(seed, 3000)
    ill = rng.choice([-0.5, 0.5], len(x))
    dose = rng.normal(ill)
    density = np.exp(-((dose - ill) ** 2) / 2) / np.sqrt(2 * np.pi)
    reward = -2 * ill - 0.5 * effect * dose + rng.normal(size=len(x))
    return Case(_single(x, action=dose, reward=reward, propensity=density), -0.6, 1.0, 0.3 * effect, 0.0)


def order_lines(seed: int) -> Case:
    """A join has repeated each order for each of its items."""
    rng, x, effect = _begin(seed, 800)
    arm = rng.integers(0, 2, len(x))
    reward = 0.5 * x[:, 0] + 0.4 * effect * arm + rng.normal(size=len(x))
    order = np.repeat(np.arange(len(x)), rng.integers(1, 8, len(x)))
    log = _single(x[order], order_id=order, action=arm[order], reward=reward[order])
    return Case(log, 1, 1.0, 0.4 * effect, 0.2 * effect)


def spending(seed: int) -> Case:
    """Most visitors buy nothing, a few spend a great deal, and the big spenders got more coupons."""
    rng, x, effect = _begin(seed, 5000)
    arm = (rng.random(len(x)) < expit(x[:, 0])).astype(int)
    reward = (rng.random(len(x)) < 0.2 * (1 + 0.5 * effect * arm)) * rng.lognormal(0.5 * x[:, 0], 1.3)
    many = rng.normal(size=1_000_000)
    base = 0.2 * np.exp(0.5 * many + 1.3**2 / 2)
    value, logged = (float(np.mean(base * (1 + 0.5 * effect * share))) for share in (1, expit(many)))
    return Case(_single(x, action=arm, reward=reward), 1, 1.0, value, logged)


def catalogue(seed: int) -> Case:
    """A recommender favours some of twenty products for each visitor."""
    rng, x, effect = _begin(seed, 6000, 4)
    tastes, gains = 0.5 * rng.normal(size=(4, 20)), 0.4 * effect * (np.arange(20) == 0)
    product = (x @ tastes + rng.gumbel(size=(len(x), 20))).argmax(axis=1)
    reward = np.sin(x @ tastes[:, 0] * 2) + gains[product] + rng.normal(size=len(x))
    logged = float((softmax(rng.normal(size=(100_000, 4)) @ tastes, axis=1) @ gains).mean())
    return Case(_single(x, action=product, reward=reward), 0, 1.0, gains[0], logged)


KINDS: dict[str, Callable[[int], Case]] = {
    "repeated customers": partial(grouped, "customer_id", 100, 20),
    "a roll-out, `time` given": partial(roll_out, {"time": "date"}),
    "a roll-out, date unused": partial(roll_out, {}),
    "histories cut off": subscriptions,
    "prices by a rule": partial(prices, 0.0),
    "a dose, 30 columns": wide_dose,
    "a dose, densities logged": hidden_dose,
    "sixteen stores": partial(grouped, "store_id", 16, 150),
    "whole days in one arm": partial(grouped, "date", 60, 50),
    "orders repeated by a join": order_lines,
    "a price test": partial(prices, 0.1),
    "heavy-tailed spending": spending,
    "twenty products": catalogue,
}
