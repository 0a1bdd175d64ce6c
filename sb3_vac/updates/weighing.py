"""The objective's coefficients at each update: what "auto" means for β and λ."""

import math

from sb3_vac.inputs.checks import scheduled
from sb3_vac.objective import RESIDUAL_MODES
from sb3_vac.policies.base import VACPolicy
from sb3_vac.settings.declared import OR_AUTO, VACSettings
from sb3_vac.updates.coefficients import Coefficients

# Steering moves log λ by at most the first at each `train()`, and by the second in all.
_MOST_A_CALL, _MOST_GAIN = 0.1, 7.0


class Weighing(VACSettings):
    """Turns VAC's settings into `Coefficients`, and steers the entropy. Internal."""

    policy: VACPolicy
    _conservatism = 0.0
    _log_ent_gain = 0.0  # saved: how far steering has moved log λ

    @property
    def _horizon(self) -> float:
        return 1 / max(1 - self.gamma, 1e-3)

    def _beta_and_ent_coef(self) -> tuple[float, float]:
        """In the units of the rewards."""
        defaults, scale = self.settings.defaults, self.policy.reward_scale
        progress = self._current_progress_remaining
        if self.ent_coef == "auto":
            gain = 1.0 if self._entropy_target() is None else math.exp(self._log_ent_gain)
            ent_coef = defaults["ent_coef_factor"] * scale * gain
        else:
            ent_coef = scheduled("ent_coef", self.ent_coef, progress, also=OR_AUTO)
        if self.beta == "auto":
            return defaults["beta_factor"] * self._horizon / max(scale, ent_coef), ent_coef
        return scheduled("beta", self.beta, progress, positive=True, also=OR_AUTO), ent_coef

    def _coefficients(self, beta: float, ent_coef: float) -> Coefficients:
        """In the critic's unit of value."""
        policy = self.policy
        policy.set_least_value_unit(max(ent_coef, self._horizon / beta))
        unit = policy.value_unit
        return Coefficients(
            beta * unit,
            ent_coef / unit,
            self.bootstrap_grad_weight,
            1 / unit,
            RESIDUAL_MODES.index(self.residual_mode),
            self.actor_update != "gradient" and self._can_be_natural(),
            pessimism=self.settings.defaults["pessimism"],
            conservatism=self._conservatism,
            reward_scale=policy.reward_scale / unit,
        )

    def _entropy_target(self) -> float | None:
        if self.ent_coef != "auto":
            return None
        if isinstance(self.target_entropy, str):
            return self.settings.defaults["entropy_target"]
        return self.target_entropy

    def _steer_entropy(self, entropy: float, steps: int) -> None:
        if (target := self._entropy_target()) is None:
            return
        dimensions = math.prod(self.action_space.shape or ())
        # More joints need longer to explore, so their λ falls more slowly.
        rate = min(self.settings.defaults["ent_gain_rate"] / min(dimensions, 6) * steps, _MOST_A_CALL)
        shortfall = min(max((target - entropy) / dimensions, -1), 1)
        self._log_ent_gain = min(max(self._log_ent_gain + rate * shortfall, -_MOST_GAIN), _MOST_GAIN)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_conservatism"]
