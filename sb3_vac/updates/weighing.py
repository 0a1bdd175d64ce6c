"""The objective's coefficients at each update: what "auto" means for β and λ, and entropy tuning."""

import math

import numpy as np
from gymnasium import spaces

from sb3_vac.inputs.checks import scheduled
from sb3_vac.inputs.spaces import Categories
from sb3_vac.policies import TabularPolicy
from sb3_vac.policies.actions import CategoricalActions
from sb3_vac.policies.base import VACPolicy
from sb3_vac.replay.batch import Batch
from sb3_vac.settings.declared import OR_AUTO, Settings

# Entropy tuning moves log λ by at most the first at each `train()`, and by the second in all.
_MOST_A_CALL, _MOST_GAIN = 0.1, 7.0
_MOST_DISCRETE_GAIN = 2.0


def is_tuned(settings: Settings) -> bool:
    """Whether λ follows an entropy target."""
    has_target = settings["target_entropy"] != "auto" or settings["entropy_per_dimension"] is not None
    return settings["ent_coef"] == "auto" and has_target


def can_be_natural(settings: Settings) -> bool:
    return settings.kind != "box" and settings["formulation"] == "q"


def _horizon(settings: Settings) -> float:
    return 1 / max(1 - settings["gamma"], 1e-3)


def beta_and_ent_coef(
    settings: Settings, policy: VACPolicy, progress: float, log_gain: float
) -> tuple[float, float]:
    """β and λ in the units of the rewards. It also keeps the critic's unit above what they add to a reward.

    :param log_gain: how far entropy tuning has moved log λ
    """
    scale, horizon = policy.reward_scale, _horizon(settings)
    if settings["ent_coef"] == "auto":
        unit = policy.return_scale if settings["ent_coef_unit"] == "returns" else scale
        ent_coef = settings["ent_coef_factor"] * unit * (math.exp(log_gain) if is_tuned(settings) else 1.0)
    else:
        ent_coef = scheduled("ent_coef", settings["ent_coef"], progress, also=OR_AUTO)
    if settings["beta"] == "auto":
        beta = settings["beta_factor"] * horizon / max(scale, ent_coef)
    else:
        beta = scheduled("beta", settings["beta"], progress, positive=True, also=OR_AUTO)
    policy.set_least_value_unit(max(ent_coef, horizon / beta))
    return beta, ent_coef


def tuned_log_gain(
    settings: Settings, log_gain: float, entropy: float, steps: float, dimensions: int
) -> float:
    """Entropy tuning: `log_gain` after so many `steps` at this mean `entropy`."""
    if not is_tuned(settings):
        return log_gain
    if (target := settings["target_entropy"]) == "auto":
        target = settings["entropy_per_dimension"] * dimensions
    rate = min(settings["ent_gain_rate"] * steps, _MOST_A_CALL)
    shortfall = min(max((target - entropy) / dimensions, -1), 1)
    # Masks can put the default target of discrete actions out of reach, and λ would then swamp the rewards.
    most = (
        _MOST_GAIN if settings.kind == "box" or settings["target_entropy"] != "auto" else _MOST_DISCRETE_GAIN
    )
    return min(max(log_gain + rate * shortfall, -_MOST_GAIN), most)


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


def check_target_entropy(settings: Settings, space: spaces.Space) -> None:
    """:param space: of the flat actions"""
    if isinstance(target := settings["target_entropy"], str):
        return
    if settings["ent_coef"] != "auto":
        raise ValueError("target_entropy steers ent_coef='auto'. Leave one of the two out.")
    if isinstance(space, spaces.Box):
        least, most = -math.inf, spaces.flatdim(getattr(space, "continuous", space)) * math.log(2)
    else:
        least, most = 0.0, float(np.log(Categories(space).sizes).sum())
    if not least < target < most:
        raise ValueError(
            f"target_entropy={target:.4g} cannot be reached: a policy's entropy lies between {least:g} "
            f"and {most:.4g} here. Pass one in that range, or 'auto'."
        )
