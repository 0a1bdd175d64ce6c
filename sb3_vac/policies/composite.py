"""The heads that are built from others: of interacting dimensions, and of discrete beside continuous ones."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces

from sb3_vac.inputs.spaces.actions import MixedSpace, flat_actions
from sb3_vac.policies.actions import (
    MASKED,
    ActionHead,
    Array,
    CategoricalActions,
    GaussianActions,
    as_float,
    constant,
)

MOST_COMBINATIONS = 10_000


class JointActions(CategoricalActions):
    """One softmax over all the combinations of several dimensions. Choices and masks stay by dimension."""

    def __init__(self, space: spaces.Space) -> None:
        super().__init__(space)
        count = math.prod(self.sizes.tolist())
        if count > MOST_COMBINATIONS:
            raise ValueError(
                f"{space} has too many combinations to list: {count:,}. Leave joint_actions out."
            )
        self._joint = CategoricalActions(spaces.Discrete(count))
        self._columns = np.indices(self.sizes).reshape(len(self.sizes), count).T + self._firsts
        self._strides = count // np.cumprod(self.sizes)
        self.members = np.zeros((self.width, count), np.float32)  # whether a combination has a column
        self.members[self._columns.T, np.arange(count)] = 1
        self.critic_outputs = self.noise_width = count

    @property
    def joint(self) -> CategoricalActions:
        return self._joint

    def combine(self, choices: Array) -> Array:
        """(N, 1) choices of `joint`."""
        return ((choices - constant(self._firsts, choices)) * constant(self._strides, choices)).sum(1)[
            :, None
        ]

    def combine_masks(self, masks: Any) -> Any:
        return None if masks is None else as_float(masks) @ constant(self.members, masks) == len(self.sizes)

    def select(self, outputs: np.ndarray, noise: np.ndarray | None, masks: np.ndarray | None) -> np.ndarray:
        return self._columns[self._joint.select(outputs, noise, self.combine_masks(masks))[:, 0]]

    def choose(self, logits: th.Tensor, deterministic: bool, masks: th.Tensor | None = None) -> th.Tensor:
        chosen = self._joint.choose(logits, deterministic, self.combine_masks(masks))[:, 0]
        return constant(self.values(self._columns), logits).index_select(0, chosen)

    def log_probs(self, logits: th.Tensor, masks: th.Tensor | None = None) -> th.Tensor:
        """Of each column, whatever the other dimensions choose."""
        probs = self._joint.log_probs(logits, self.combine_masks(masks)).exp()
        return (probs @ constant(self.members.T, probs)).log().clamp_min(MASKED)

    def q_values(
        self,
        critic: Callable[..., th.Tensor],
        features: th.Tensor,
        choices: th.Tensor | None,
        masks: th.Tensor | None = None,
    ) -> th.Tensor:
        """Without choices: the best action's value in equal parts, less what insisting on a column costs."""
        values = critic(features)
        if choices is not None:
            return values.gather(1, self.combine(choices))[:, 0]
        if masks is not None:
            values = values.masked_fill(~self.combine_masks(masks), -math.inf)
        best = th.stack([values[:, np.flatnonzero(has).tolist()].amax(dim=1) for has in self.members], dim=1)
        return best - values.amax(dim=1, keepdim=True) * (1 - 1 / len(self.sizes))


class MixedActions(ActionHead):
    """Softmaxes over the choices, and a Gaussian over the continuous part, given what was chosen.

    The actor gives the logits, then for each of their columns what it adds to the Gaussian's outputs. A
    choice of this head is what the critic takes: the columns one-hot, then the rest in [-1, 1].
    """

    discrete, critic_outputs = False, 1

    def __init__(self, space: MixedSpace, log_std_init: float | None = None) -> None:
        self.space, self._box = space, GaussianActions(space)
        self.choices, self.continuous = (
            CategoricalActions(space.choices),
            GaussianActions(space.continuous, log_std_init),
        )
        self.mask_width = count = self.choices.width
        self.width, self.dimensions = count * (1 + self.continuous.width), self.continuous.dimensions
        self.critic_inputs = self.noise_width = count + self.dimensions
        self._dimension = dimension = np.repeat(np.arange(len(self.choices.sizes)), self.choices.sizes)
        self._values = np.arange(count) + (self.choices.starts - self.choices.offsets[:-1])[dimension]
        self._eye = np.eye(count, dtype=np.float32)
        self._elsewhere = (dimension[:, None] != dimension).astype(np.float32)
        # Each entry of a choice comes from one entry of a stored row, in which a column has a level.
        self._sources = np.append(
            np.flatnonzero(space.is_choice)[dimension], np.flatnonzero(~space.is_choice)
        )
        levels = self._box.from_env(np.repeat(self._values, len(space.nvec)))
        self._levels = levels[np.arange(count), self._sources[:count]]
        self._reach = (1 / self.choices.sizes[dimension]).astype(np.float32)
        self._to_stored = np.zeros((self.critic_inputs, len(space.nvec)), np.float32)
        self._to_stored[np.arange(self.critic_inputs), self._sources] = [
            *self._levels,
            *[1] * self.dimensions,
        ]

    def split(self, outputs: Array) -> tuple[Array, Array]:
        """The logits, and the (N, columns, outputs) terms of the Gaussian."""
        count = self.mask_width
        return outputs[:, :count], outputs[:, count:].reshape(-1, count, self.continuous.width)

    def candidates(self, scores: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        """(N, columns, columns): for each column, one-hot, it and the best scores of the other dimensions."""
        if len(self.choices.sizes) == 1:
            return np.tile(self._eye, (len(scores), 1, 1))
        return self._one_hot(self.choices.best_columns(scores, masks))[:, None] * self._elsewhere + self._eye

    def _one_hot(self, columns: np.ndarray) -> np.ndarray:
        return self._eye[columns].sum(axis=1)

    def from_normal(self, normal: np.ndarray) -> np.ndarray:
        count = self.mask_width
        return np.hstack([self.choices.from_normal(normal[:, :count]), normal[:, count:]])

    def update_noise(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """What is added to the logits for `candidates`, then each candidate's Gaussian noise."""
        continuous = self.continuous.update_noise(count * self.mask_width, rng).reshape(count, -1)
        return np.hstack([rng.gumbel(size=(count, self.mask_width)), continuous], dtype=np.float32)

    def select(self, outputs: np.ndarray, noise: np.ndarray | None, masks: np.ndarray | None) -> np.ndarray:
        (logits, terms), count = self.split(outputs), self.mask_width
        first, second = (None, None) if noise is None else (noise[:, :count], noise[:, count:])
        chosen = self._one_hot(self.choices.select(logits, first, masks))
        return np.hstack([chosen, self.continuous.squash((chosen[:, None] @ terms)[:, 0], second)])

    def choose(self, outputs: th.Tensor, deterministic: bool, masks: th.Tensor | None = None) -> th.Tensor:
        logits, terms = self.split(outputs)
        values = self.choices.choose(logits, deterministic, masks)[:, constant(self._dimension, logits)]
        chosen = (values == constant(self._values, logits)).float()
        continuous = self.continuous.choose((chosen[:, :, None] * terms).sum(dim=1), deterministic)
        return self.to_stored(th.cat([chosen, continuous], dim=1))

    def uniform(self, count: int, rng: np.random.Generator, masks: np.ndarray | None) -> np.ndarray:
        chosen = self._one_hot(self.choices.uniform(count, rng, masks))
        return np.hstack([chosen, self.continuous.uniform(count, rng, None)])

    def to_env(self, choices: np.ndarray) -> np.ndarray:
        actions = self._box.to_env(self.to_stored(choices))
        return np.rint(actions, out=actions, where=self.space.is_choice)

    def from_env(self, actions: np.ndarray) -> np.ndarray:
        return self.from_stored(self._box.from_env(actions))

    def to_stored(self, choices: Array) -> Array:
        return choices @ constant(self._to_stored, choices)

    def from_stored(self, stored: np.ndarray) -> np.ndarray:
        choices, count = stored[:, self._sources].astype(np.float32), self.mask_width
        choices[:, :count] = np.abs(choices[:, :count] - self._levels) < self._reach
        return choices

    def q_values(
        self,
        critic: Callable[..., th.Tensor],
        features: th.Tensor,
        choices: th.Tensor | None,
        masks: th.Tensor | None = None,
    ) -> th.Tensor:
        return self.continuous.q_values(critic, features, choices)

    def log_probs(self, outputs: th.Tensor, masks: th.Tensor | None = None) -> th.Tensor:
        """Of the choices."""
        return self.choices.log_probs(self.split(outputs)[0], masks)

    def leaves_a_choice(self, mask: np.ndarray) -> bool:
        return self.choices.leaves_a_choice(mask)

    def check_masks(self, masks: object, count: int) -> np.ndarray:
        return self.choices.check_masks(masks, count)

    def allowed(self, choices: np.ndarray, masks: np.ndarray) -> Any:
        return (choices[:, : self.mask_width] <= masks).all(axis=1)


def make_action_head(
    space: spaces.Space, log_std_init: float | None = None, joint: bool = False
) -> ActionHead:
    space = flat_actions(space)
    if joint:
        if not isinstance(space, spaces.MultiDiscrete | spaces.MultiBinary):
            raise ValueError(f"joint_actions needs several discrete dimensions, not {space}. Leave it out.")
        return JointActions(space)
    if isinstance(space, MixedSpace):
        return MixedActions(space, log_std_init)
    return (
        GaussianActions(space, log_std_init) if isinstance(space, spaces.Box) else CategoricalActions(space)
    )
