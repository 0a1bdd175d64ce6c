"""The modules that an actor or a critic is made of."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch as th
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import nn
from torch.nn import functional as F

from sb3_vac.kernels.layers import CONSTANT_INPUT
from sb3_vac.policies.actions import Array
from sb3_vac.policies.encoding import Lookup

_ON_BATCH = ContextVar("on_batch", default=False)
EPS, MOMENTUM = 1e-4, 0.01


@contextmanager
def batch_statistics() -> Iterator[None]:
    """Within this, and in this thread alone, a `BatchNorm` uses the statistics of the rows it is given."""
    token = _ON_BATCH.set(True)
    try:
        yield
    finally:
        _ON_BATCH.reset(token)


class LinearWithConstant(nn.Linear):
    """A first layer with one more input, which is always `CONSTANT_INPUT` and whose weights start at 0.

    A normalisation after the layer forgets the size of its inputs. Their size beside the constant survives.
    """

    def __init__(self, inputs: int, outputs: int, bias: bool = True) -> None:
        super().__init__(inputs + 1, outputs, bias)
        self.weight.data[:, -1] = 0

    def forward(self, rows: th.Tensor) -> th.Tensor:
        return super().forward(F.pad(rows, (0, 1), value=CONSTANT_INPUT))


class BatchNorm(nn.BatchNorm1d):
    """Uses its running statistics in every mode, but inside `batch_statistics`.

    They move only in `Head.after_step`, so an update that is refused leaves them as they were.
    """

    running_mean: th.Tensor
    running_var: th.Tensor

    def __init__(self, features: int) -> None:
        super().__init__(features, EPS, MOMENTUM)

    def forward(self, rows: th.Tensor) -> th.Tensor:
        statistics, on_batch = (self.running_mean, self.running_var), _ON_BATCH.get()
        if on_batch:  # with a momentum of 1, torch writes the batch's own into these
            statistics = self._latest = th.zeros_like(statistics[0]), th.zeros_like(statistics[1])
        return F.batch_norm(rows, *statistics, self.weight, self.bias, on_batch, 1.0, self.eps)

    def follow_batch(self) -> None:
        for running, latest in zip((self.running_mean, self.running_var), self._latest, strict=True):
            # On an accelerator, a refused step is noticed only later.
            running.lerp_(th.where(latest.isfinite(), latest, running), self.momentum or 0.0)


class Combinations(nn.Module):
    """An output for each combination of choices: a shared term, a term for each of its choices, and its own.

    Every sample trains the shared term, so a value that all combinations share cannot open gaps between them.

    :param members: (choices, combinations) 1 where a combination has the choice
    :param scales: of the choices' terms and of the own one. Under Adam a small term also learns slowly.
    """

    basis: th.Tensor

    def __init__(self, members: np.ndarray, scales: tuple[float, float]) -> None:
        super().__init__()
        self.rows = np.vstack([np.ones(members.shape[1]), scales[0] * members], dtype=np.float32)
        self.register_buffer("basis", th.tensor(self.rows), persistent=False)
        self.own_scale, self.in_features = scales[1], sum(self.rows.shape)

    def forward(self, terms: Array) -> Array:
        basis = self.rows if isinstance(terms, np.ndarray) else self.basis
        return terms[:, : len(self.rows)] @ basis + self.own_scale * terms[:, len(self.rows) :]


class Head(nn.Module):
    """An actor or a critic. Each has its own optimizer, as in SB3's SAC."""

    optimizer: th.optim.Optimizer

    @property
    def batch_norms(self) -> list[BatchNorm]:
        """The layers through which the rows of a training batch affect one another."""
        return []

    def after_step(self) -> None:
        """Called under `no_grad` after each step of the optimizer."""


class Network(Head):
    """An MLP, and the features extractor that its optimizer trains, if any.

    :param unit_weights: keep each hidden unit's incoming weights at length 1. Before a normalisation their
        length changes no output, but it grows, and the step size in effect shrinks with it.
    """

    def __init__(
        self,
        layers: list[nn.Module],
        features_extractor: BaseFeaturesExtractor | None = None,
        lookup: Lookup | None = None,
        unit_weights: bool = False,
    ) -> None:
        super().__init__()
        self.features_extractor = features_extractor
        self.layers = nn.Sequential(*layers)
        self.lookup = lookup
        self.unit_weights = unit_weights
        with th.no_grad():
            self._rescale_weights()

    def forward(self, features: th.Tensor, actions: th.Tensor | None = None) -> th.Tensor:
        if self.lookup is None or features.shape[1] != self.lookup.width:
            return self.layers(features if actions is None else th.cat([features, actions], dim=1))
        first, *others = self.layers
        if isinstance(first, LinearWithConstant):
            constant = first.weight.new_full((features.shape[0], 1), CONSTANT_INPUT)
            actions = constant if actions is None else th.cat([actions, constant], dim=1)
        outputs = self.lookup(first, features, actions)
        for layer in others:
            outputs = layer(outputs)
        return outputs

    @property
    def batch_norms(self) -> list[BatchNorm]:
        return [layer for layer in self.layers if isinstance(layer, BatchNorm)]

    def after_step(self) -> None:
        for layer in self.batch_norms:
            if layer.weight.requires_grad:  # a frozen critic keeps its outputs
                layer.follow_batch()
        self._rescale_weights()

    def _rescale_weights(self) -> None:
        if self.unit_weights:
            for layer in [layer for layer in self.layers if isinstance(layer, nn.Linear)][:-1]:
                if layer.weight.requires_grad:
                    F.normalize(layer.weight, dim=1, out=layer.weight)
