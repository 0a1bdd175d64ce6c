"""What the two baselines share on top of `ActorCriticAlgorithm`."""

from typing import Any, ClassVar

from sb3_vac.common.algorithm import ActorCriticAlgorithm
from sb3_vac.policies import TabularPolicy


class Baseline(ActorCriticAlgorithm):
    """Fills the arguments left at None from `_defaults`, by the kind of policy."""

    _defaults: ClassVar[dict[str, dict[str, Any]]]

    def _check_settings(self) -> None:
        settings = dict(
            self._defaults["table" if issubclass(self.policy_class, TabularPolicy) else "network"]
        )
        if self.behavior == "uniform":
            settings["exploration_eps"] = 0.0
        # Sums of several rewards describe the behaviour policy, so they need it to be near the actor.
        if self.behavior == "uniform" or not self._uses_bff_buffer():
            settings["n_steps"] = 1
        if self.train_freq is not None or self.gradient_steps is not None:  # the defaults are a pair
            settings |= {"train_freq": 1, "gradient_steps": 1}
        for name, value in settings.items():
            if getattr(self, name) is None:
                setattr(self, name, value)
        super()._check_settings()

    def _record(self, **metrics: float) -> None:
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")
        for name, value in metrics.items():
            self.logger.record(f"train/{name}", value)
