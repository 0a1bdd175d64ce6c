"""Judge policies on one log: choose an estimator for each, and pair their scores."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from sb3_vac.inputs.spaces import CATEGORICAL, Categories
from sb3_vac.inputs.spaces.actions import MixedSpace
from sb3_vac.offline.data.log import Log
from sb3_vac.offline.models.features import action_features
from sb3_vac.offline.models.policies import Decisions, as_policy
from sb3_vac.offline.ope import support
from sb3_vac.offline.ope.doubly_robust import Ratios, followed_episodes, kernel_ratios
from sb3_vac.offline.ope.fitted_q import (
    Problem,
    ValueFit,
    fit_values,
    logged_rest,
    tabular_scores,
    with_departures,
)
from sb3_vac.offline.ope.nuisance import WRONG_PROPENSITIES, NuisanceModels
from sb3_vac.offline.ope.scores import Estimate, Scores, effective_size
from sb3_vac.offline.ope.support import cut_rows, possible_returns, steps

WORTHLESS = "The estimate is worthless: "
# Importance ratios are used if they leave this many episodes in effect, or this share of a small log's.
_ENOUGH_EPISODES, _ENOUGH_SHARE = 50, 0.2
_LEAST_EPISODES = 10  # for them to serve even as a check
_MOST_UNCORRECTED = 0.1
_DISAGREEMENT = 1.5  # half widths of an interval
_FEW_ROWS = 30
_DRAWS = {True: 16, False: 4}  # of a stochastic policy, by whether all can share one fitted model
_RARE = 0.05  # a share of the rewards
_DENSITIES_UNUSED = "The logged densities are not used: too few episodes keep near the policy's actions."
_MEMORY = (
    "the policy has memory, so only episodes that followed it to their end can judge it, and the log has too "
    "few. Log more or shorter episodes, or try the policy out."
)


class Evaluator:
    """Off-policy evaluation on one log. The models that it fits serve every policy that it is asked about."""

    def __init__(self, log: Log, gamma: float, seed: int = 0) -> None:
        _check(log, gamma)
        assert log.starts is not None and log.episodes is not None
        self.log, self.gamma, self._seed = log, gamma, seed
        self._starts, self._episodes, self._count = log.starts, log.episodes, int(log.starts.sum())
        self._models, self._discounts = NuisanceModels(log, seed), gamma ** steps(log)
        self._is_box = isinstance(log.action_space, spaces.Box)
        self._bounds = possible_returns(log, gamma) if log.rewards.any() else (-1.0, 1.0)

    def estimate(self, policy: Any, baseline: Any = None) -> Estimate:
        """What `estimate_value` returns, with no warning. Either policy may also be given by its `Scores`."""
        target = self.scores(policy)
        other = self.logged if baseline is None else self.scores(baseline)
        (value, low, high), (base, base_low, base_high) = self._bounded(target), self._bounded(other)
        gain, reliable = value - base, target.reliable and other.reliable
        if not reliable:
            gain_low, gain_high = low - base_high, high - base_low
        elif np.array_equal(target.episodes, other.episodes) and np.array_equal(
            target.weights, other.weights
        ):
            gain_low = gain_high = 0.0
        else:
            (least, most), rounding = self._bounds, 1e-6 * max(abs(value), abs(base))
            gain_low, gain_high = target.minus(other).interval(self.log)
            gain_low = min(max(gain_low, least - base_high), gain) - rounding
            gain_high = max(min(gain_high, most - base_low), gain) + rounding
        logged, logged_low, logged_high = self._bounded(self.logged)
        return Estimate(
            *(value, low, high, logged, target.unsupported, reliable),
            gain=gain,
            gain_low=gain_low,
            gain_high=gain_high,
            baseline=base,
            logged_low=logged_low,
            logged_high=logged_high,
            effective_rows=target.effective_rows,
            method=target.method,
            notes=self._notes(target, other),
        )

    def scores(self, policy: Any, deterministic: bool = True) -> Scores:
        """:param policy: whatever `as_policy` takes"""
        if isinstance(policy, Scores):
            return policy
        if deterministic:
            return self._scores(as_policy(policy).decide(self.log), drawn=False)
        # Each draw of the actions is a deterministic policy of its own, and their mean is this one.
        sampled = as_policy(policy, np.random.default_rng(self._seed))
        count = _DRAWS[bool(self.log.terminations.all()) and not self._is_box]
        return Scores.mean([self._scores(sampled.decide(self.log), drawn=True) for _ in range(count)])

    def _scores(self, decisions: Decisions, drawn: bool) -> Scores:
        agrees = (decisions.actions == self.log.actions).all(axis=1)
        if self._is_box:
            scores = self._box(decisions)
        elif self.log.terminations.all():
            scores = self._single_decisions(decisions, agrees).widened(0, *self._models.notes)
        else:
            scores = self._sequential(decisions, agrees, drawn).widened(0, *self._models.notes)
        if dates := self._models.dates_that_predict:
            problem = (
                f"the logged actions change with `{dates[0]}`, which is not used, and outcomes may change "
                "with it too. If it is the date of the decision, set `time` to it. If it came later, remove "
                "it."
            )
            scores = replace(scores, problem=scores.problem or problem)
        return self._with_rare_rewards(scores)

    @cached_property
    def logged(self) -> Scores:
        """The behaviour policy's returns. An episode that was cut gets a fitted value for the rest."""
        log, count, models = self.log, self._count, self._models
        returns, weights = self._sum(self._discounts * log.rewards), self._discounts / count
        margin, rest = 0.0, self.gamma * self._discounts * cut_rows(log) / count
        if rest.any():
            if models.states is not None:
                values, residuals, shares = logged_rest(log, models.states, rest, self.gamma)
                total = rest @ values
            else:
                problem = Problem(models.x, models.x, models.next_x, np.ones(len(log)), (0 * rest, rest))
                fit = fit_values(log, problem, self.gamma, models.folds, self._seed)
                total, margin, _, values, residuals, shares, _ = fit
            influence = count * self._sum(rest * values + shares * residuals)
            returns, weights = returns + influence - influence.mean() + total, weights + shares
        return self._with_rare_rewards(Scores("mean return", returns, weights, (0.0, 0.0), margin))

    def _bounded(self, scores: Scores) -> tuple[float, float, float]:
        """The value and its interval, within what the rewards allow."""
        least, most = self._bounds
        value = float(np.clip(scores.value, least, most))
        if not scores.reliable:
            return value, least, most
        low, high = (value + end - scores.value for end in scores.interval(self.log))
        rounding = 1e-6 * abs(value)  # of float32 rewards: all the error there is where nothing is random
        return value, max(low - rounding, least * (1 + 1e-6)), min(high + rounding, most * (1 + 1e-6))

    def _notes(self, target: Scores, other: Scores) -> tuple[str, ...]:
        notes = [
            *target.notes,
            *(f"Of the baseline: {note}" for note in other.notes if note not in target.notes),
        ]
        if target.problem:
            notes.insert(0, WORTHLESS + target.problem)
        elif other.problem:
            notes.insert(0, f"{WORTHLESS}for the baseline, {other.problem}")
        elif target.effective_rows < _FEW_ROWS:
            notes.append(f"The estimate rests on few rows: {target.effective_rows:.0f} in effect.")
        notes += self.log.source.assumptions
        if not self.log.rewards.any():
            notes.append("Every reward is 0. The intervals allow for rare rewards of size 1.")
        return tuple(notes)

    def _with_rare_rewards(self, scores: Scores) -> Scores:
        """Allow for them in any row, whatever a model has made of the few that the log has."""
        rewards = self.log.rewards.astype(float)
        unusual = rewards - np.median(rewards) if rewards.any() else np.array([-1.0, 1.0])
        if rewards.any() and np.count_nonzero(unusual) > _RARE * len(rewards):
            return scores
        least, most = scores.residuals
        return replace(scores, residuals=(min(least, unusual.min()), max(most, unusual.max())))

    # ---- the estimators

    def _single_decisions(self, decisions: Decisions, agrees: np.ndarray) -> Scores:
        log, models, unsupported = self.log, self._models, self._unsupported(decisions, agrees)
        values, residuals = models.rewards(decisions.actions), models.reward_residuals
        if 0 < agrees.sum() < _LEAST_EPISODES:  # the folds' models then differ by just these rows
            values = np.full(len(log), log.rewards.mean(dtype=float))
            residuals = log.rewards - values
        ratios = Ratios(log, agrees, models.propensities, self.gamma)
        scores = ratios.scores("doubly robust", values, residuals)

        # Rows of great weight may be absent by chance, and with them the variance that they stand for.
        chances = models.behavior.propensities(decisions.actions)[~unsupported]
        expected, found = np.sum(1 / chances) / len(log) ** 2, scores.weights @ scores.weights
        scores = scores.widened(2 * residuals.std() * max(expected - 1.5 * found, 0) ** 0.5)

        # Logged propensities also show cases, unknown to the observations, that never get the action.
        missing, error = 1 - ratios.mean, max(ratios.rows.var() / len(log), expected) ** 0.5
        is_missing = models.logged_propensities is not None and missing > 4 * error
        scores = self._with_support(scores, unsupported, unseen=missing * is_missing)
        direct = Scores("the fitted reward model", values, 0 * values, (0.0, 0.0))
        return scores.widened(0, *self._disagreement(scores, direct))

    def _sequential(self, decisions: Decisions, agrees: np.ndarray, drawn: bool) -> Scores:
        """Doubly robust while enough episodes follow the policy, and else by a model that it checks."""
        log, models, fit = self.log, self._models, None
        # They undo what the behaviour policy knew beyond the observations, and its mix of drawn actions.
        logged = models.propensities if drawn else models.logged_propensities
        relevance = agrees / (1.0 if logged is None else logged)
        if models.states is not None and not decisions.stateful:
            direct = tabular_scores(log, models.states, relevance, self.gamma, self._seed)
        else:
            fit = self._fit_q(decisions, relevance)
            escaping = self._escaping(models.next_x, agrees)
            direct = self._with_support(self._fitted_q(fit), self._unsupported(decisions, agrees), escaping)

        enough = min(_ENOUGH_EPISODES, max(_ENOUGH_SHARE * self._count, _LEAST_EPISODES), 0.9 * self._count)
        least = enough if decisions.stateful else min(enough, _LEAST_EPISODES)
        ratios = None
        if followed_episodes(log, agrees, self.gamma) >= least:
            ratios = Ratios(log, agrees, models.propensities, self.gamma)
        if ratios is None or not ratios.suffice(least, _MOST_UNCORRECTED):
            return replace(direct, problem=_MEMORY) if decisions.stateful else direct

        fit = fit or self._fit_q(decisions, relevance)
        robust = ratios.scores("sequential doubly robust", fit.now[self._starts], fit.residuals)
        _, low, high = self._bounded(direct)
        robust = robust.widened(ratios.uncorrected * (high - low) / 2)
        notes = [] if decisions.stateful else self._disagreement(robust, direct)
        if ratios.effective_episodes < enough:
            return direct.widened(abs(robust.value - direct.value) if notes else 0, *notes)
        return self._with_support(robust.widened(0, *notes), self._unsupported(decisions, agrees))

    def _box(self, decisions: Decisions) -> Scores:
        if decisions.stateful and not self.log.terminations.all():
            raise ValueError(
                "A policy with memory cannot be judged from a log of Box actions: fitted Q evaluation "
                "assumes that it has none, and importance ratios need discrete actions. Try it out instead."
            )
        log, models = self.log, self._models
        chosen, taken = (action_features(each.actions, log.action_space) for each in (decisions, log))
        scores = self._continuous_decisions(decisions, chosen, taken) if log.terminations.all() else None
        if scores is None:
            scores = self._fitted_q(self._fit_q(decisions, np.ones(len(log))))
            if log.behavior_probs is not None:
                scores = scores.widened(0, _DENSITIES_UNUSED)
        escaping = 0.0
        if (going := ~log.terminations).any():
            effects = support.linear_fit(np.hstack([taken, models.x])[going], models.next_x[going])[0]
            next_x = models.next_x + (chosen - taken) @ effects[: taken.shape[1]]
            escaping = self._escaping(next_x, np.ones(len(log), bool))
        return self._with_support(
            scores, support.unsupported_box(chosen, taken, models.box_behavior), escaping
        )

    def _continuous_decisions(
        self, decisions: Decisions, chosen: np.ndarray, taken: np.ndarray
    ) -> Scores | None:
        """Doubly robust, unless too few logged actions lie near the policy's.

        :param chosen: the policy's actions, and `taken` the logged ones, on a scale from -1 to 1
        """
        log, models, space = self.log, self._models, self.log.action_space
        if isinstance(space, MixedSpace) or not isinstance(space, spaces.Box):
            return None
        behavior = models.box_behavior
        notes: list[str] = []
        spreads = behavior.distances * np.sqrt(np.pi / 2)
        ratios = kernel_ratios(taken - chosen, spreads, behavior.densities())
        if log.behavior_probs is not None:
            densities = log.behavior_probs * np.prod((space.high - space.low) / 2, dtype=float)
            logged = kernel_ratios(taken - chosen, spreads, densities)
            # Right densities give the ratios a mean of 1, less what the kernel spills over the bounds.
            is_right = 0.4 ** taken.shape[1] < logged.mean() < 1.2 + 4 * logged.std() / len(log) ** 0.5
            ratios, notes = (logged, []) if is_right else (ratios, [WRONG_PROPENSITIES])
        if effective_size(ratios) < _FEW_ROWS:
            return None
        weights, residuals, values = (
            ratios / ratios.sum(),
            models.reward_residuals,
            models.rewards(decisions.actions),
        )
        correction = weights @ residuals
        episodes = values + correction + len(log) * weights * (residuals - correction)
        return Scores(
            "doubly robust", episodes, weights, (residuals.min(), residuals.max()), notes=tuple(notes)
        )

    def _fit_q(self, decisions: Decisions, relevance: np.ndarray) -> ValueFit:
        """A deterministic policy's values follow from the rows that agree with it, or with a Box from all."""
        log, models = self.log, self._models
        logged = now = models.with_actions(models.x, decisions.actions)
        following = models.with_actions(models.next_x, decisions.next_actions)
        if self._is_box:
            logged, now, following = with_departures(
                models.with_actions(models.x, log.actions), now, following
            )
        relevance = relevance if relevance.any() else np.ones(len(log))
        problem = Problem(logged, now, following, relevance, (self._starts / self._count, np.zeros(len(log))))
        return fit_values(log, problem, self.gamma, models.folds, self._seed)

    def _fitted_q(self, fit: ValueFit) -> Scores:
        influence = fit.now[self._starts] + self._count * self._sum(fit.weights * fit.residuals)
        episodes = influence - influence.mean() + fit.total
        return Scores("fitted Q evaluation", episodes, fit.weights, fit.extremes, fit.margin)

    def _disagreement(self, robust: Scores, direct: Scores) -> list[str]:
        widths = [high - low for _, low, high in map(self._bounded, (robust, direct))]
        if abs(robust.value - direct.value) <= _DISAGREEMENT * max(widths) / 2 + 1e-6:
            return []
        source, cause = (
            "logged",
            "The observations may lack something that moved both decisions and outcomes.",
        )
        if self._models.logged_propensities is None:
            source, cause = "fitted", "One of the two fitted models misses something."
        return [
            f"The estimators disagree: {direct.method} gives {direct.value:.4g}, and its correction by the "
            f"{source} propensities {robust.value:.4g}. {cause}"
        ]

    # ---- support

    def _unsupported(self, decisions: Decisions, agrees: np.ndarray) -> np.ndarray:
        assert self.log.action_space is not None
        choices = float(np.prod(Categories(self.log.action_space).sizes, dtype=float))
        return support.unsupported_choices(
            self._models.behavior.propensities(decisions.actions), agrees, choices
        )

    def _escaping(self, next_x: np.ndarray, used: np.ndarray) -> float:
        """Beyond the behaviour policy's own share, which a clock among the observations gives any policy."""
        log, models = self.log, self._models
        share = support.escaping_share(log, models.x, next_x, used, self.gamma)
        if share:
            share -= support.escaping_share(log, models.x, models.next_x, np.ones(len(log), bool), self.gamma)
        return max(share, 0.0)

    def _with_support(self, scores: Scores, unsupported: np.ndarray, unseen: float = 0.0) -> Scores:
        """:param unseen: the share of the policy's decisions in cases that no row stands for"""
        share = max(float(np.average(unsupported, weights=self._discounts)), unseen)
        problem = support.lacks_support(share) if share > support.MOST_UNSUPPORTED else ""
        # There the model may be wrong by as much as returns differ, and in unseen cases by more.
        scores = scores.widened((2 * share + 4 * unseen) * self.logged.episodes.std())
        return replace(scores, unsupported=share, problem=problem)

    def _sum(self, terms: np.ndarray) -> np.ndarray:
        """Over each episode's rows."""
        return np.bincount(self._episodes, terms)


def _check(log: Log, gamma: float) -> None:
    if not isinstance(log.action_space, (spaces.Box, *CATEGORICAL)):
        raise ValueError(f"Off-policy evaluation needs Box or discrete actions, not {log.action_space}.")
    if log.starts is None:
        raise ValueError(
            "The log's rows are shuffled, so it does not show where episodes start. Keep them in order, or "
            "set `episode_id` and `time` when reading it."
        )
    if log.starts.sum() < 2:
        raise ValueError("An interval needs at least two episodes, and the log has one. Hold out more.")
    if log.units().max() < 1:
        raise ValueError("An interval needs at least two clusters, and the log has one. Hold out more.")
    if gamma == 1 and not log.terminations.any():
        raise ValueError("With gamma=1 and no episode that terminates, returns have no end. Lower gamma.")
