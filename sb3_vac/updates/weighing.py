"""The objective's coefficients at each update: what "auto" means for β and λ, and entropy tuning."""

import math
from typing import Any

import numpy as np

from sb3_vac.inputs.checks import scheduled
from sb3_vac.objective import RESIDUAL_MODES
from sb3_vac.policies import TabularPolicy
from sb3_vac.policies.actions import CategoricalActions
from sb3_vac.policies.base import VACPolicy
from sb3_vac.replay.batch import Batch
from sb3_vac.settings.declared import OR_AUTO
from sb3_vac.settings.resolving import Settings
from sb3_vac.updates.coefficients import Coefficients

# Entropy tuning moves log λ by at most the first at each `train()`, and by the second in all.
_MOST_A_CALL, _MOST_GAIN = 0.1, 7.0


def is_tuned(settings: Settings) -> bool:
    """Whether λ follows an entropy target."""
    has_target = settings["target_entropy"] != "auto" or settings["entropy_per_dimension"] is not None
    return settings["ent_coef"] == "auto" and has_target


def can_be_natural(settings: Settings) -> bool:
    return settings.kind != "box" and settings["formulation"] == "q"


def _horizon(settings: Settings) -> float:
    return 1 / max(1 - settings["gamma"], 1e-3)


class ObjectiveWeights:
    """Turns VAC's settings into `Coefficients`, and tunes the entropy's weight."""

    log_ent_gain = 0.0  # how far tuning has moved log λ

    def beta_and_ent_coef(
        self, settings: Settings, policy: VACPolicy, progress: float
    ) -> tuple[float, float]:
        """In the units of the rewards."""
        scale = policy.reward_scale
        if settings["ent_coef"] == "auto":
            gain = math.exp(self.log_ent_gain) if is_tuned(settings) else 1.0
            unit = policy.return_scale if settings["ent_coef_unit"] == "returns" else scale
            ent_coef = settings["ent_coef_factor"] * unit * gain
        else:
            ent_coef = scheduled("ent_coef", settings["ent_coef"], progress, also=OR_AUTO)
        if settings["beta"] == "auto":
            return settings["beta_factor"] * _horizon(settings) / max(scale, ent_coef), ent_coef
        return scheduled("beta", settings["beta"], progress, positive=True, also=OR_AUTO), ent_coef

    def least_value_unit(self, settings: Settings, beta: float, ent_coef: float) -> float:
        """What the objective adds to each reward."""
        return max(ent_coef, _horizon(settings) / beta)

    def coefficients(
        self, settings: Settings, beta: float, ent_coef: float, scale: float, unit: float, **more: Any
    ) -> Coefficients:
        """In the critic's `unit` of value. `more` are the fields that the settings do not decide."""
        return Coefficients(
            beta * unit,
            ent_coef / unit,
            settings["bootstrap_grad_weight"],
            1 / unit,
            -1 if callable(mode := settings["residual_mode"]) else RESIDUAL_MODES.index(mode),
            settings["actor_update"] != "gradient" and can_be_natural(settings),
            reward_scale=scale / unit,
            tempered=settings["actor_update"] == "auto" and settings["tempered"],
            policy_delay=settings["policy_delay"],
            **more,
        )

    def tune_entropy(self, settings: Settings, entropy: float, steps: int, dimensions: int) -> None:
        if not is_tuned(settings):
            return
        if (target := settings["target_entropy"]) == "auto":
            target = settings["entropy_per_dimension"] * dimensions
        rate = min(settings["ent_gain_rate"] * steps, _MOST_A_CALL)
        shortfall = min(max((target - entropy) / dimensions, -1), 1)
        self.log_ent_gain = min(max(self.log_ent_gain + rate * shortfall, -_MOST_GAIN), _MOST_GAIN)


def stable_share(policy: TabularPolicy, batch: Batch, gamma: float, beta_times_step: float) -> float:
    """The share of the paper's step that `batch` bears.

    The paper gives a step for its grid alone. The critic's loss curves more the more often a batch repeats
    an entry, and a step beyond 2 / curvature diverges.
    """
    actions = policy.actions
    assert isinstance(actions, CategoricalActions)
    states = np.unique(policy.states(batch.observations), return_inverse=True)[1]
    columns = actions.columns(batch.actions)
    state_share = np.bincount(states).max() / len(states)
    entry_share = np.bincount((states[:, None] * actions.width + columns).ravel()).max() / len(states)
    if policy.formulation == "v":  # importance ratios of up to |A| enter twice, on 1 / |A| of the rows
        return min(0.5 / (beta_times_step * actions.sizes.prod() * state_share * (1 + gamma) ** 2), 1.0)
    bound = beta_times_step * columns.shape[1] * (entry_share**0.5 + gamma * state_share**0.5) ** 2
    # With four actions, as on the grid, the bound is over twice too high. With two it is nearly reached.
    return 1.0 if actions.sizes.min() >= 4 and bound <= 4 else min(0.5 / bound, 1.0)
