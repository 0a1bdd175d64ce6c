"""sb3-contrib's QR-DQN with the same updates at a fraction of the cost.

Its loss builds several tensors of batch × quantiles × quantiles. With the RL Zoo's 170 quantiles for
LunarLander that takes well over an hour a seed. One compiled loop gives the same loss and gradient.
"""

from typing import Any
from unittest.mock import patch

import numba
import numpy as np
import torch as th
from sb3_contrib import QRDQN


@numba.njit(fastmath=True)
def _loss_and_gradient(current: np.ndarray, target: np.ndarray) -> tuple[float, np.ndarray]:
    rows, count = current.shape
    one, half = np.float32(1), np.float32(0.5)
    loss, gradient = 0.0, np.empty_like(current)
    for row in range(rows):
        for i in range(count):
            level = np.float32((i + 0.5) / count)
            value, slope = np.float32(0), np.float32(0)
            for j in range(count):
                error = target[row, j] - current[row, i]
                weight = one - level if error < 0 else level
                clipped = min(max(error, -one), one)
                value += weight * clipped * (error - half * clipped)
                slope -= weight * clipped
            loss += value
            gradient[row, i] = slope / (rows * count)
    return loss / (rows * count), gradient


class QuantileHuberLoss(th.autograd.Function):
    @staticmethod
    def forward(ctx: Any, current: th.Tensor, target: th.Tensor) -> th.Tensor:
        loss, gradient = _loss_and_gradient(current.detach().contiguous().numpy(), target.contiguous().numpy())
        ctx.gradient = th.from_numpy(gradient)
        return th.tensor(loss)

    @staticmethod
    def backward(ctx: Any, outer: th.Tensor) -> tuple[th.Tensor, None]:  # type: ignore[override]
        return outer * ctx.gradient, None


def _loss(current: th.Tensor, target: th.Tensor, sum_over_quantiles: bool) -> th.Tensor:
    assert sum_over_quantiles
    return QuantileHuberLoss.apply(current, target)


class FastQRDQN(QRDQN):
    def _setup_model(self) -> None:
        self.policy_kwargs.setdefault("optimizer_kwargs", {})["fused"] = True
        super()._setup_model()

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        with patch("sb3_contrib.qrdqn.qrdqn.quantile_huber_loss", _loss):
            super().train(gradient_steps, batch_size)
