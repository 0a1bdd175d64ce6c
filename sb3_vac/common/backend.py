"""The choice between compiled updates and autograd."""

import warnings
from abc import abstractmethod
from collections.abc import Collection
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from sb3_vac.common.algorithm import ActorCriticAlgorithm
from sb3_vac.inputs.checks import check_choice
from sb3_vac.policies.inference import only_flattens
from sb3_vac.settings.resolving import setting


class TwoBackends(ActorCriticAlgorithm):
    """An algorithm whose updates run compiled where the kernels cover the model. Internal."""

    backend: str = setting(check_choice, choices=("auto", "compiled", "autograd"))
    _updater: Any = None

    @abstractmethod
    def _why_not_compiled(self) -> str | None:
        """What the kernels lack for this model, or None."""

    @abstractmethod
    def _make_updater(self, compiled: bool) -> Any:
        """The object that takes the gradient steps."""

    @property
    def backend_reason(self) -> str | None:
        """Why updates run under autograd, or None if they run compiled."""
        return "backend='autograd' was asked for" if self.backend == "autograd" else self._why_not_compiled()

    @property
    def active_backend(self) -> str:
        """The path that updates take: "compiled" or "autograd"."""
        return "compiled" if self.backend_reason is None else "autograd"

    def _check_backend(self) -> str | None:
        reason = self.backend_reason
        if reason is not None and self.backend == "compiled":
            raise ValueError(f"backend='compiled' does not cover this model: {reason}. Use backend='auto'.")
        return reason

    def _get_updater(self) -> Any:
        if self._updater is None or self._updater_fit != self._trainable_parts():
            reason = self._check_backend()
            self._weights = [weight for own in self._optimizers() for weight in own.param_groups[0]["params"]]
            self._updater_fit: list[Any] = self._trainable_parts()
            self._updater = self._make_updater(reason is None)
            if self.verbose >= 1:
                print("Updates run compiled" if reason is None else f"Updates run under autograd: {reason}")
            if reason is not None and self.backend == "auto" and self._looks_compilable():
                warnings.warn(
                    f"Updates run under autograd, several times slower than compiled ones: {reason}. "
                    "Pass backend='autograd' to accept that without this warning.",
                    stacklevel=2,
                )
        return self._updater

    def _looks_compilable(self) -> bool:
        """A plain MLP on a CPU. Nobody expects the kernels of a CNN, a GPU or the paper's appendix."""
        extractor = getattr(self.policy.critic, "features_extractor", None)
        plain = extractor is not None and only_flattens(extractor)
        return plain and self.device.type == "cpu" and self.formulation == "q"

    def _trainable_parts(self) -> list[Any]:
        """What callbacks are apt to change in mid-run, and is cheap to check at every `train()`."""
        return [self.policy, *self._optimizers(), *[weight.requires_grad for weight in self._weights]]

    def _setup_model(self) -> None:
        super()._setup_model()
        self._updater = None
        self._check_backend()

    def _apply_settings(self, changed: Collection[str]) -> None:
        if "backend" in changed or "v_baseline" in changed:  # what an updater is built from
            self._check_backend()
            self._updater = None
        super()._apply_settings(changed)

    def _setup_learn(self, *args: Any, **kwargs: Any) -> tuple[int, BaseCallback]:
        self._updater = None  # the policy may have changed since the last run
        return super()._setup_learn(*args, **kwargs)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_updater", "_updater_fit", "_weights"]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_updater": None}  # a copy's arrays would no longer share torch's memory
