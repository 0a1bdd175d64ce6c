"""Choosing how to train, by off-policy evaluation of candidates on episodes that they have not seen."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from sb3_vac.common.algorithm import ActorCriticAlgorithm
from sb3_vac.inputs.spaces import is_countable
from sb3_vac.offline.data.log import Log
from sb3_vac.offline.learn.conservatism import CLONING, can_restrict, choose_weight
from sb3_vac.offline.learn.plans import Trainer, TrainingPlan, can_fix_actor
from sb3_vac.offline.models.counts import States
from sb3_vac.offline.models.policies import Decisions
from sb3_vac.offline.ope.evaluator import Evaluator
from sb3_vac.offline.ope.scores import Scores
from sb3_vac.settings.defaults import ON_LOGS, column_of

_FOLDS = 5
_MOST_SET_ASIDE = 5000  # single decisions; further folds are set aside in turn until there are as many
# A log can spare episodes if it has the first number of them, and the second for each step of its horizon.
_LEAST_EPISODES, _EPISODES_A_STEP = 50, 20
_LEAST_STEPS = 150  # updates for each step of the horizon
_UNTESTED_STEPS, _UNTESTED_PASSES = 5000, 64  # a plan that cannot be tried takes at most the longer of these
_SHORT_EPISODE = 32
_MOST_FIXED_ACTIONS = 50
_CLEAR_LEAD = 1.5  # standard errors


def choose_plan(trainer: Trainer, most_steps: int) -> TrainingPlan:
    """The first of the candidates that none clearly beats on episodes that are set aside."""
    plans = candidates(trainer, most_steps)
    if most_steps < _LEAST_STEPS or not _can_spare_episodes(trainer):
        return _untested(plans[0], trainer)
    trials = Trials(trainer, most_steps)
    outcomes = {plan: trials.outcome(plan) for plan in plans}
    if (fixed := trials.best_fixed_action()) is not None:
        outcomes = {replace(plans[0], action_values=fixed[0]): fixed[1]} | outcomes
    deficits = {
        plan: max(_CLEAR_LEAD, *(trials.lead(rival, outcome) for rival in outcomes.values()))
        for plan, outcome in outcomes.items()
    }
    plan = min(deficits, key=deficits.__getitem__)
    if trainer.model.verbose:
        print(f"Chosen on {trials.episodes:,} episodes that were set aside: {plan}")
    return plan


def _untested(plan: TrainingPlan, trainer: Trainer) -> TrainingPlan:
    """`plan`, cut short: with nothing set aside, nothing would show that a network has begun to fit noise."""
    if trainer.model.settings.kind == "table":
        return plan
    most = max(_UNTESTED_STEPS, _UNTESTED_PASSES * len(trainer.log) // trainer.batch_size)
    return replace(plan, steps=min(plan.steps, most))


def candidates(trainer: Trainer, most_steps: int) -> list[TrainingPlan]:
    """The default, then a shorter and a longer run, behaviour cloning, other n-step returns, less caution.

    The lengths follow the log, so a larger budget never trains a network on until it fits the noise.
    """
    model, log, horizon = trainer.model, trainer.log, trainer.units.horizon
    # Values have to spread along the horizon, at two passes over the log for each step.
    short = round(horizon * max(_LEAST_STEPS, 2 * len(log) / trainer.batch_size))
    n_steps, *other_n_steps = n_step_options(model, log)
    if can_restrict(model):
        default = TrainingPlan(3 * short, n_steps, strictness=1.0)
        bolder = replace(default, strictness=0.25)
    else:
        default = TrainingPlan(3 * short, n_steps, choose_weight(model, log, horizon))
        bolder = replace(default, conservatism=default.conservatism / 10)
    plans = [
        default,
        replace(default, steps=short),
        replace(default, steps=9 * short),
        TrainingPlan(short, n_steps, CLONING),
        *(replace(default, n_steps=n) for n in other_n_steps),
        bolder,
    ]
    return list(dict.fromkeys(replace(plan, steps=min(plan.steps, most_steps)) for plan in plans))


def n_step_options(model: ActorCriticAlgorithm, log: Log) -> tuple[int, ...]:
    """The `n_steps` worth trying, the likeliest first.

    n-step returns spread values over a long horizon sooner, and lean less on values that a network has to
    guess. They are biased toward what the behaviour policy went on to do, and single steps are not.
    """
    if model.settings.is_given("n_steps"):
        return (model.n_steps,)
    several = column_of(ON_LOGS, model.settings.kind)["n_steps"]
    countable = is_countable(model.observation_space)
    if model.formulation == "v" or countable or not log.continues.any() or States.of(log).repeat:
        return (1,)
    lengths = np.diff(np.flatnonzero(~log.continues), prepend=-1)
    many_short = lengths.max() <= _SHORT_EPISODE and len(lengths) >= _LEAST_EPISODES
    return (1, several) if many_short else (several, 1)


def _can_spare_episodes(trainer: Trainer) -> bool:
    model, log = trainer.model, trainer.log
    if model.history and not log.terminations.all():  # few episodes would follow a candidate to their end
        return False
    if log.starts is None or (model.gamma == 1 and not log.terminations.any()):
        return False
    return bool(
        log.units().max() >= 2 * _FOLDS
        and log.starts.sum() >= max(_LEAST_EPISODES, _EPISODES_A_STEP * trainer.units.horizon)
    )


class Trial(NamedTuple):
    """How a candidate did on the episodes that were set aside."""

    episodes: np.ndarray  # a score for each
    error: float  # the standard error that the scores do not show
    unsupported: float  # the share of its decisions that the log lacks; 0 if it can still be judged


class Trials:
    """Trains candidates on most of a log, and scores them on the rest."""

    def __init__(self, trainer: Trainer, most_steps: int) -> None:
        model, log = trainer.model, trainer.log
        assert log.episodes is not None
        self._trainer = trainer
        self._single, count, seed = bool(log.terminations.all()), int(log.episodes[-1]) + 1, model.seed or 0
        units = log.units()
        folds = (np.random.default_rng(seed).permutation(units.max() + 1) % _FOLDS)[units]
        # Single decisions train quickly, and one evaluator of the whole log serves all their folds.
        used = min(_FOLDS * _MOST_SET_ASIDE // count, most_steps // _LEAST_STEPS, _FOLDS) * self._single
        self._set_aside = [folds == fold for fold in range(max(used, 1))]
        self._evaluator = Evaluator(log if self._single else log.take(folds == 0), model.gamma, seed)
        self._units = np.concatenate([units[rows & log.starts] for rows in self._set_aside])
        self.episodes = len(self._units)

    def outcome(self, plan: TrainingPlan) -> Trial:
        models = (self._trainer.try_out(plan, ~rows) for rows in self._set_aside)
        return self._join([self._evaluator.scores(model) for model in models])

    def lead(self, rival: Trial, holder: Trial) -> float:
        """How far `rival` is ahead, in standard errors. What the log does not support is far behind."""
        if rival.unsupported > holder.unsupported:
            return -math.inf
        # Over many steps most policies leave the log somewhere, which is no reason to give up a default.
        if rival.unsupported < holder.unsupported and self._single:
            return math.inf
        gains = rival.episodes - holder.episodes
        errors = np.bincount(self._units, gains - gains.mean()) / len(gains)
        error = math.sqrt(errors @ errors + rival.error**2 + holder.error**2)
        return float(gains.mean()) / max(error, 1e-6 * self._trainer.units.spread)

    def best_fixed_action(self) -> tuple[tuple[float, ...], Trial] | None:
        """A lower bound on each action's value, and the outcome of giving everyone the highest.

        None where no such policy is on offer. A trained model is never reduced to one.
        """
        model, log = self._trainer.model, self._trainer.log
        space = model.action_space
        plain = self._single and log.action_masks is None and isinstance(space, spaces.Discrete)
        if not (plain and can_fix_actor(model) and model.is_untrained("actor")):
            return None
        assert isinstance(space, spaces.Discrete)
        taken, counts = np.unique(log.actions, return_counts=True)
        scores = {}
        for action in taken[np.argsort(-counts)[:_MOST_FIXED_ACTIONS]]:
            actions = np.full_like(log.actions, action)
            if (scored := self._evaluator.scores(Decisions(actions, actions))).reliable:
                scores[int(action - space.start)] = scored
        if not scores:
            return None

        def bounds(rows: np.ndarray | slice) -> np.ndarray:
            values = np.full(space.n, -np.inf)
            for action, scored in scores.items():
                # The error that an action's number of rows implies, which lucky rows cannot shrink.
                error = log.rewards.std(dtype=float) / math.sqrt(max(scored.effective_rows, 1))
                values[action] = scored.episodes[rows].mean() - 2 * error
            return values

        chosen = [scores[int(bounds(~rows).argmax())] for rows in self._set_aside]
        return tuple(bounds(slice(None)).tolist()), self._join(chosen)

    def _join(self, folds: list[Scores]) -> Trial:
        unsupported = float(
            np.mean([0.0 if scored.reliable else max(scored.unsupported, 0.01) for scored in folds])
        )
        error = float(np.mean([scored.margin for scored in folds])) / 1.96
        if not self._single:
            return Trial(folds[0].episodes, error, unsupported)
        parts = [scored.episodes[rows] for scored, rows in zip(folds, self._set_aside, strict=True)]
        return Trial(np.concatenate(parts), error, unsupported)
