"""What is fitted to a log whatever the policy to be judged: each model once, when it is first needed."""

from functools import cached_property

import numpy as np
from gymnasium import spaces

from sb3_vac.offline.data.log import Log
from sb3_vac.offline.io.episodes import analysis_of_variance
from sb3_vac.offline.models.behavior import BehaviorModel, BoxBehavior
from sb3_vac.offline.models.counts import States
from sb3_vac.offline.models.crossfit import Stack, folds_of, regress
from sb3_vac.offline.models.features import Features, action_features, with_time
from sb3_vac.offline.ope.support import deadline, steps

WRONG_PROPENSITIES = (
    "The logged propensities do not fit how often each action was taken, so they are not used. "
    "`behavior_probs` must be the probability of the action in that row, not of one fixed action."
)
_DRIFT = "The behaviour policy changes along the log, which the fitted propensities follow."


class NuisanceModels:
    def __init__(self, log: Log, seed: int) -> None:
        self._log, self._seed, self.folds = log, seed, folds_of(log, seed)

    @cached_property
    def states(self) -> States | None:
        """The log's states if counts can stand for it, or None if it takes a function that generalises."""
        log = self._log
        if isinstance(log.action_space, spaces.Box):
            return None
        states = States.of(log, with_masks=True)
        if (length := deadline(log)) is not None:
            # Counts would blame the ending on the state, and there are too few to split them by step.
            last = steps(log) == length - 1
            if np.isin(states.now[last], states.now[~last]).mean() > 0.1:
                return None
        return states if states.repeat or isinstance(log.observation_space, spaces.Discrete) else None

    # ---- inputs

    @cached_property
    def _features(self) -> Features:
        return Features(self._log)

    @cached_property
    def x(self) -> np.ndarray:
        return self._with_step(self._features(self._log.observations), 0)

    @cached_property
    def next_x(self) -> np.ndarray:
        return self._with_step(self._features(self._log.next_observations), 1)

    def _with_step(self, x: np.ndarray, offset: int) -> np.ndarray:
        """Where episodes end at a fixed step, values depend on the step, which the policy need not see."""
        x = with_time(x, self._log)
        if (length := deadline(self._log)) is None:
            return x
        step = steps(self._log) + offset
        return np.column_stack([x, 4 * step / length - 2, step == length - 1]).astype(np.float32)

    def with_actions(self, x: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return np.hstack([x, action_features(actions, self._log.action_space)])

    # ---- the behaviour policy

    @cached_property
    def behavior(self) -> BehaviorModel:
        return BehaviorModel(self._log, self._seed)

    @cached_property
    def box_behavior(self) -> BoxBehavior:
        return BoxBehavior(self._log, self._seed)

    @cached_property
    def logged_propensities(self) -> np.ndarray | None:
        """The log's own, unless it has none or an action is commoner than they allow."""
        if self._log.behavior_probs is None:
            return None
        actions = np.unique(self._log.actions, axis=0, return_inverse=True)[1].ravel()
        propensities = self._log.behavior_probs.astype(float)
        # An action's inverse propensities add up to the number of rows in which it could be taken.
        excess = np.bincount(actions, 1 / propensities) - 1.05 * len(actions)
        errors = np.bincount(actions, (1 - propensities) / propensities**2) ** 0.5
        return propensities if (excess < 4 * errors).all() else None

    @cached_property
    def propensities(self) -> np.ndarray:
        """Of the logged actions."""
        logged = self.logged_propensities
        return self.behavior.propensities(self._log.actions) if logged is None else logged

    @cached_property
    def notes(self) -> list[str]:
        if self.logged_propensities is not None:
            return []
        notes = [] if self._log.behavior_probs is None else [WRONG_PROPENSITIES]
        return [*notes, _DRIFT] if self._log.terminations.all() and self.behavior.drifts else notes

    @cached_property
    def dates_that_predict(self) -> list[str]:
        """The unused date columns by which the actions vary beyond the fitted behaviour policy."""
        log = self._log
        found: list[str] = []
        if not log.source.unused_dates or log.behavior_probs is not None:
            return found
        if isinstance(log.action_space, spaces.Box):
            errors = self.box_behavior.errors
        else:
            errors = action_features(log.actions, log.action_space) - self.behavior.probs
        # The rows of an episode or a cluster are not independent, so each counts once.
        units = log.units()
        sizes, firsts = np.bincount(units), np.unique(units, return_index=True)[1]
        for name, days in log.source.unused_dates.items():
            days = np.nan_to_num(days[log.source.rows][firsts])
            periods = np.searchsorted(np.sort(days), days) * 10 // len(days)
            chances = [
                analysis_of_variance(np.bincount(units, each) / sizes, periods)[1] for each in errors.T
            ]
            found += [name] * (min(chances) < 1e-3 / len(chances))
        return found

    # ---- rewards

    @cached_property
    def _reward_model(self) -> Stack:
        x = self.with_actions(self.x, self._log.actions)
        return regress(x, self._log.rewards, self.folds, self._seed, choices=x.shape[1] - self.x.shape[1])

    def rewards(self, actions: np.ndarray) -> np.ndarray:
        """The expected reward of a discrete action for each row."""
        return self._reward_model.predict(self.with_actions(self.x, actions))

    @cached_property
    def reward_residuals(self) -> np.ndarray:
        return self._log.rewards - self.rewards(self._log.actions)
