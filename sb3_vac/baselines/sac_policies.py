"""VAC's policies with what SAC adds: a second critic, a target for each, and a temperature."""

from copy import deepcopy

import torch as th
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule

from sb3_vac import policies
from sb3_vac.policies.base import VACPolicy
from sb3_vac.policies.layers import Head, Network


class TwinPolicy(VACPolicy):
    """Mixed in ahead of one of VAC's policies, whose arguments it takes. The twins share their features."""

    twin: Head
    critic_target: Head
    twin_target: Head
    log_ent_coef: th.Tensor  # of the learned temperature, in reward scales

    def _make_optimizers(self, lr_schedule: Schedule, **defaults: object) -> None:
        if len(self.critics) > 1:
            raise ValueError("DiscreteSAC always has twin critics. Leave n_critics out.")
        super()._make_optimizers(lr_schedule, **defaults)
        self.twin = self._make_twin()
        self.twin.optimizer = self.optimizer_class(
            self.twin.parameters(), **{**defaults, "lr": lr_schedule(1), **self.optimizer_kwargs}
        )
        self.critic_target = deepcopy(self.critic).requires_grad_(False).eval()
        self.twin_target = deepcopy(self.twin).requires_grad_(False).eval()
        self.register_buffer("log_ent_coef", th.zeros(1))

    def _make_twin(self) -> Head:
        if not isinstance(self.critic, Network):
            return deepcopy(self.critic)
        twin = Network(list(deepcopy(self.critic.layers)), None, self.critic.lookup)
        for layer in twin.modules():
            if isinstance(layer, th.nn.Linear):
                layer.reset_parameters()
        return twin

    def target_features(self, obs: PyTorchObs) -> th.Tensor:
        """What the two targets take."""
        extractor = getattr(self.critic_target, "features_extractor", None)
        return self.critic_features(obs) if extractor is None else self.extract_features(obs, extractor)

    def train(self, mode: bool = True) -> "TwinPolicy":
        super().train(mode)
        self.critic_target.eval()
        self.twin_target.eval()
        return self


class MlpPolicy(TwinPolicy, policies.MlpPolicy):
    """`sb3_vac.policies.MlpPolicy` for `DiscreteSAC`."""


class CnnPolicy(TwinPolicy, policies.CnnPolicy):
    """`sb3_vac.policies.CnnPolicy` for `DiscreteSAC`."""


class MultiInputPolicy(TwinPolicy, policies.MultiInputPolicy):
    """`sb3_vac.policies.MultiInputPolicy` for `DiscreteSAC`."""


class TabularPolicy(TwinPolicy, policies.TabularPolicy):
    """`sb3_vac.policies.TabularPolicy` for `DiscreteSAC`."""
