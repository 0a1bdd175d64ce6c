"""A torch MLP and its Adam state as views of the flat arrays that the kernels work on."""

from collections.abc import Sequence

import numpy as np
import torch as th
from torch import nn

from sb3_vac.kernels.adam import adam, is_not_finite
from sb3_vac.kernels.jit import Call, aligned
from sb3_vac.policies.layers import BatchNorm
from sb3_vac.updates.compiled.layer_table import describe

_MOMENTS = {2: "exp_avg", 3: "exp_avg_sq"}


class FlatNetwork:
    """Torch and the kernels share memory, so saving, loading and `predict` need no copies.

    Call `refresh` before some steps, and `publish` after them. If the module's weights get new memory, as
    from `load_from_vector` or `.to()`, make a new one.
    """

    def __init__(
        self, modules: nn.Sequential, optimizer: th.optim.Optimizer | None, unit_weights: bool = False
    ) -> None:
        self._parameters, self._optimizer = list(modules.parameters()), optimizer
        self._norms = [module for module in modules if isinstance(module, BatchNorm)]
        self.layers = describe(modules, unit_weights)
        self.size = sum(parameter.numel() for parameter in self._parameters)
        # Values, gradients and Adam's two moments, each row on a cache line.
        self.state = aligned(4, -(-self.size // 16) * 16)
        self._steps, self._settings = np.zeros(len(self._parameters), np.float32), np.zeros(6)
        self.check = is_not_finite(self.state[1], self.size)
        self.adam = adam(*self.state, self.size, self._steps, len(self._steps), self._settings)
        self._share()

    def refresh(self) -> None:
        """Follow what was done to the optimizer since the last call."""
        optimizer = self._optimizer
        # `load_state_dict` replaces the optimizer's state, `clear` empties it, and `zero_grad` drops the
        # gradients.
        if optimizer is not None and (
            optimizer.state is not self._shared_state
            or not optimizer.state
            or self._parameters[0].grad is None
        ):
            self._share()
        for tensor, own in self._mirrored:
            own.copy_(tensor)
        if optimizer is not None:
            group = optimizer.param_groups[0]
            decay = (
                (0, group["weight_decay"]) if group["decoupled_weight_decay"] else (group["weight_decay"], 0)
            )
            self._settings[:] = (group["lr"], *group["betas"], group["eps"], *decay)

    def publish(self) -> None:
        for tensor, own in self._mirrored:
            tensor.copy_(own)

    def _statistics(self) -> list[th.Tensor]:
        return [norm._buffers[name] for norm in self._norms for name in ("running_mean", "running_var")]  # type: ignore[misc]

    def _adopt(self, tensor: th.Tensor, own: th.Tensor) -> None:
        own.copy_(tensor.detach())
        if tensor.is_shared():  # another process may be reading that memory
            self._mirrored.append((tensor.detach(), own))
        else:
            tensor.data = own

    def _share(self) -> None:
        self._mirrored: list[tuple[th.Tensor, th.Tensor]] = []
        rows = [row for layer in self.layers if layer.statistics is not None for row in layer.statistics[:2]]
        for tensor, row in zip(self._statistics(), rows, strict=True):
            self._adopt(tensor, th.from_numpy(row))
        offset = 0
        for index, parameter in enumerate(self._parameters):
            # Each view gets a storage of its own, because torch saves a view's whole storage.
            pieces = self.state[:, offset : offset + parameter.numel()]
            views = [th.from_numpy(piece).view(parameter.shape) for piece in pieces]
            offset += parameter.numel()
            self._adopt(parameter, views[0])
            if self._optimizer is not None:
                parameter.grad = views[1]
                old = self._optimizer.state.get(parameter, {})
                shared = {"step": th.from_numpy(self._steps[index : index + 1]).view(())}
                shared |= {name: views[row] for row, name in _MOMENTS.items()}
                for name, view in shared.items():
                    view.copy_(th.as_tensor(old.get(name, 0.0)))
                self._optimizer.state[parameter] = shared
        self._shared_state = getattr(self._optimizer, "state", None)


def adam_steps(networks: Sequence[FlatNetwork]) -> list[Call]:
    """Calls that take Adam's step on all networks, or stop their plan first if a gradient is not finite."""
    return [network.check for network in networks] + [network.adam for network in networks]
