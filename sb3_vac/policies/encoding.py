"""Observations as a first layer takes them: flattened and normalised, or as the positions of ones."""

from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space
from torch import nn
from torch.nn import functional as F

from sb3_vac.inputs.spaces import Categories, Observations, parts_of
from sb3_vac.policies.normalization import JoinedScalers, Normalizer

ONE_HOT = (spaces.Discrete, spaces.MultiDiscrete)
# From this many one-hot columns on, the torch path looks weights up and builds no one-hot rows.
LOOKUP_WIDTH = 1024


class Encoder:
    """SB3's preprocessing and flattening of a batch of observations, and the normalisation, in NumPy."""

    def __init__(self, space: spaces.Space, normalize_images: bool, normalizer: Normalizer | None) -> None:
        scalers = {} if normalizer is None else normalizer.by_key
        self._parts = [
            (
                key,
                spaces.flatdim(part),
                Categories(part) if isinstance(part, ONE_HOT) else None,
                scalers.get(key),
                normalize_images and is_image_space(part),
            )
            for key, part in parts_of(space).items()
        ]
        one_hot = all(isinstance(part, ONE_HOT) for part in parts_of(space).values())
        self.one_hot = one_hot
        self._categories = Categories(space) if one_hot else None
        self._joined = JoinedScalers.of([scalers.get(key) for key in parts_of(space)])
        self._shapes = {key: part.shape or () for key, part in parts_of(space).items()}

    def as_batch(self, observation: object) -> tuple[Any, bool]:
        """One observation or several as a batch, and whether it was one. None for anything else."""
        if None in self._shapes:
            return _as_batch(observation, self._shapes[None])
        if not isinstance(observation, dict) or observation.keys() != self._shapes.keys():
            return None, False
        parts = {key: _as_batch(observation[key], shape) for key, shape in self._shapes.items()}
        forms = {(-1 if rows is None else len(rows), vectorized) for rows, vectorized in parts.values()}
        count, vectorized = forms.pop()
        return (None if forms or count < 0 else {key: rows for key, (rows, _) in parts.items()}), vectorized

    def encode(self, observations: Any, origin: np.ndarray | None = None) -> np.ndarray:
        """:param origin: subtracted from the rows before they are rounded to float32"""
        if origin is None and self._joined is not None and self._joined.follow():
            flat = [observations[key].reshape(-1, width) for key, width, *_ in self._parts]
            return self._joined.transform(np.concatenate(flat, axis=1)).astype(np.float32, copy=False)
        encoded = []
        for key, width, categories, scaler, is_image in self._parts:
            part = observations if key is None else observations[key]
            if categories is not None:
                rows: np.ndarray = np.zeros((len(part), width), np.float32)
                rows[np.arange(len(part))[:, None], categories.columns(part)] = 1
            else:
                rows = part.reshape(len(part), width)
                if scaler is not None:
                    rows = scaler.transform(rows)
                elif is_image:
                    rows = rows.astype(np.float32) / np.float32(255)
            encoded.append(rows)
        if origin is not None:
            rows = np.concatenate(encoded, axis=1, dtype=np.float64) - origin
        elif len(encoded) > 1:
            rows = np.concatenate(encoded, axis=1, dtype=np.float32)
        return np.ascontiguousarray(rows, np.float32)

    def indices(self, observations: Observations) -> np.ndarray | None:
        return None if self._categories is None else self._categories.columns(observations)


def _as_batch(observation: object, shape: tuple[int, ...]) -> tuple[np.ndarray | None, bool]:
    if not isinstance(observation, (np.ndarray, np.generic, int)):
        return None, False
    rows = np.asarray(observation)
    if rows.dtype.kind not in "fiub":
        return None, False
    if rows.shape == shape:
        return rows[None], False
    return (rows if rows.shape[1:] == shape and len(rows) else None), True


class Lookup(nn.Module):
    """Stands in for the product of wide one-hot features and a first layer.

    Its compact features are the dense ones, followed by the position of the one in each one-hot segment.

    :param widths: of each part's features, in order
    """

    dense_columns: th.Tensor

    def __init__(self, space: spaces.Space, widths: dict[str | None, int]) -> None:
        super().__init__()
        self._one_hot: dict[str | None, tuple[Categories, int]] = {}
        dense: list[int] = []
        self._full_width = 0
        for key, part in parts_of(space).items():
            if isinstance(part, ONE_HOT):
                self._one_hot[key] = Categories(part), self._full_width
            else:
                dense += range(self._full_width, self._full_width + widths[key])
            self._full_width += widths[key]
        self.register_buffer("dense_columns", th.tensor(dense, dtype=th.long), persistent=False)
        self._dense = len(dense)
        self._segments = sum(len(categories.sizes) for categories, _ in self._one_hot.values())
        self.width = self._dense + self._segments
        self._dtype = th.float32 if self._full_width <= 2**24 else th.float64  # holds each position exactly

    def compact(self, obs: Any, dense: list[th.Tensor]) -> th.Tensor:
        positions = [
            torch_columns(categories, obs if key is None else obs[key]) + first
            for key, (categories, first) in self._one_hot.items()
        ]
        return th.cat([part.to(self._dtype) for part in (*dense, *positions)], dim=1)

    def forward(self, layer: nn.Linear, features: th.Tensor, actions: th.Tensor | None) -> th.Tensor:
        """What `layer` makes of the full features, followed by `actions` if there are any."""
        positions = features[:, self._dense :].long().reshape(-1)
        picked = layer.weight.index_select(1, positions).reshape(layer.out_features, -1, self._segments)
        outputs = picked.sum(dim=2).t()
        if layer.bias is not None:
            outputs = outputs + layer.bias
        if self._dense:
            dense = features[:, : self._dense].to(outputs.dtype)
            outputs = outputs + F.linear(dense, layer.weight.index_select(1, self.dense_columns))
        if actions is not None:
            outputs = outputs + F.linear(actions, layer.weight[:, self._full_width :])
        return outputs


def torch_encode(obs: Any, space: spaces.Space, origin: np.ndarray) -> th.Tensor:
    """`Encoder.encode` without a normaliser, in operations that an export records."""
    encoded = []
    for key, part in parts_of(space).items():
        values = obs if key is None else obs[key]
        if isinstance(part, ONE_HOT):
            columns = torch_columns(categories := Categories(part), values)
            values = (columns[:, :, None] == th.arange(categories.width)).any(dim=1)
        encoded.append(values.reshape(-1, spaces.flatdim(part)))
    if origin.any():
        return (th.cat([part.double() for part in encoded], dim=1) - th.tensor(origin)).float()
    return th.cat([part.float() for part in encoded], dim=1)


def torch_columns(categories: Categories, obs: Any) -> th.Tensor:
    """`categories.columns` in operations that a trace or an export records."""
    if isinstance(obs, dict):
        obs = th.cat([obs[key].long().reshape(-1, size) for key, size in categories.dimensions.items()], 1)
    values = obs.long().reshape(-1, len(categories.sizes))
    if values.device.type == "cpu" and not (th.jit.is_tracing() or th.compiler.is_compiling()):
        return th.from_numpy(categories.columns(values.numpy()))  # this one refuses values outside the space
    return values + th.tensor((categories.offsets[:-1] - categories.starts).tolist(), device=values.device)
