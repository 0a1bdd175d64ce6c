"""A torch MLP and its Adam state as views of the flat arrays that the kernels work on."""

import numpy as np
import torch as th
from torch import nn

from sb3_vac.kernels.mlp import Mlp
from sb3_vac.policies.networks import Network

_MOMENTS = {2: "exp_avg", 3: "exp_avg_sq"}


class FlatNetwork:
    """Torch and the kernels share memory, so saving, loading and `predict` need no copies."""

    def __init__(self, network: Network) -> None:
        self._parameters = list(network.layers.parameters())
        self._optimizer = network.optimizer
        modules = list(network.layers)
        layers, offset = [], 0
        for module, following in zip(modules, [*modules[1:], None], strict=True):
            if isinstance(module, nn.Linear):
                layers.append(
                    (module.in_features, module.out_features, offset, isinstance(following, nn.LayerNorm))
                )
            offset += sum(parameter.numel() for parameter in module.parameters())
        self._layers = np.array(layers, dtype=np.int64)
        self._state = th.zeros(4, offset)
        self._steps = th.zeros(len(self._parameters))
        self._adam = np.zeros(4)
        self._allocate(1)
        self._share()

    def view(self, rows: int) -> Mlp:
        """The network, with room for `rows` rows."""
        if rows > self._mlp.inverse_stds.shape[1]:
            self._allocate(rows)
        # `load_from_vector` and `.to()` give a parameter new memory.
        if [parameter.data_ptr() for parameter in self._parameters] != self._addresses:
            self._share()
        return self._mlp

    def trainable_view(self, rows: int) -> Mlp:
        """The same, with the optimizer's current settings and state."""
        # `load_state_dict` replaces the optimizer's state; `clear` empties it.
        if self._optimizer.state is not self._shared_state or not self._shared_state:
            self._share()
        group = self._optimizer.param_groups[0]
        self._adam[:] = (group["lr"], *group["betas"], group["eps"])
        return self.view(rows)

    def _allocate(self, rows: int) -> None:
        widths = self._layers[0, 0] + self._layers[:, 1].sum()
        work = th.zeros(3, (rows * widths + 15) // 16 * 16).numpy()  # torch aligns to cache lines
        inverse_stds = np.zeros((len(self._layers), rows), np.float32)
        self._mlp = Mlp(
            self._state.numpy(), self._steps.numpy(), self._adam, self._layers, work, inverse_stds
        )

    def _share(self) -> None:
        offset = 0
        for index, parameter in enumerate(self._parameters):
            # Each view gets a storage of its own, because torch saves a view's whole storage.
            pieces = self._state.numpy()[:, offset : offset + parameter.numel()]
            views = [th.from_numpy(piece).view(parameter.shape) for piece in pieces]
            offset += parameter.numel()
            views[0].copy_(parameter.detach())
            parameter.data = views[0]
            old = self._optimizer.state.get(parameter, {})
            shared = {"step": self._steps[index]} | {name: views[row] for row, name in _MOMENTS.items()}
            for name, view in shared.items():
                view.copy_(th.as_tensor(old.get(name, 0.0)))
            self._optimizer.state[parameter] = shared
        self._addresses = [parameter.data_ptr() for parameter in self._parameters]
        self._shared_state = self._optimizer.state
