"""Action heads: all that depends on the kind of action, behind one interface.

An action has three forms. The env's is a member of the action space, or for a Dict or Tuple of its flat form.
A *choice* is a row of numbers that the networks work with: columns of the actor's outputs, or numbers in
[-1, 1]. A buffer *stores* what SB3's would.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch as th
from gymnasium import spaces
from scipy.special import log_ndtr
from torch.nn import functional as F

from sb3_vac.inputs.spaces import Categories

LOG_STD_MIN, LOG_STD_MAX = -10.0, 2.0
# The smooth log σ is MIDDLE + RANGE · tanh(x + shift). It lies between −5 and 2.
SMOOTH_MIDDLE, SMOOTH_RANGE = -1.5, 3.5
# Finite, so that 0 · log 0 is 0 and not NaN.
MASKED = -1e30

Array = TypeVar("Array", np.ndarray, th.Tensor)  # for code that runs in NumPy and in an exported graph alike


def constant(values: np.ndarray, beside: Array) -> Array:
    """`values`, as a tensor if `beside` is one."""
    return values if isinstance(beside, np.ndarray) else th.tensor(values.tolist(), device=beside.device)


def as_float(values: Array) -> Array:
    return values.astype(np.float32, copy=False) if isinstance(values, np.ndarray) else values.float()


class ActionHead(ABC):
    """Reads the actor's outputs as a distribution over `space`, and the critic's as values of its actions."""

    space: Any
    discrete: bool  # every action can be listed
    width: int  # outputs of the actor, unless `joint` says otherwise
    critic_inputs: int  # that follow the observation's features
    critic_outputs: int
    mask_width = 0
    value_parts = 1  # how many of the columns that `q_values` lists add up to one action's value
    noise_width: int  # standard normal numbers that one draw of an action takes

    @abstractmethod
    def from_normal(self, normal: np.ndarray) -> np.ndarray:
        """Rows of standard normal numbers as the noise that makes `select` draw from the distribution."""

    @abstractmethod
    def select(self, outputs: np.ndarray, noise: np.ndarray | None, masks: np.ndarray | None) -> np.ndarray:
        """A choice for each row of the actor's outputs; without noise, the deterministic one."""

    @abstractmethod
    def uniform(self, count: int, rng: np.random.Generator, masks: np.ndarray | None) -> np.ndarray:
        """Uniformly random choices."""

    @abstractmethod
    def to_env(self, choices: np.ndarray) -> np.ndarray:
        """Choices as a batch of the env's actions."""

    @abstractmethod
    def from_env(self, actions: np.ndarray) -> np.ndarray:
        """A batch of the env's actions as choices."""

    @abstractmethod
    def to_stored(self, choices: np.ndarray) -> np.ndarray:
        """Choices as a buffer holds them."""

    @abstractmethod
    def from_stored(self, stored: np.ndarray) -> np.ndarray:
        """A buffer's actions as choices."""

    @abstractmethod
    def choose(self, outputs: th.Tensor, deterministic: bool, masks: th.Tensor | None = None) -> th.Tensor:
        """`select` in torch, with the result as a buffer stores it."""

    @abstractmethod
    def q_values(
        self,
        critic: Callable[..., th.Tensor],
        features: th.Tensor,
        choices: th.Tensor | None,
        masks: th.Tensor | None = None,
    ) -> th.Tensor:
        """(N,) values of a tensor of choices; or, where they are None, (N, columns) values of all."""

    def check_masks(self, masks: object, count: int) -> np.ndarray:
        """Masks for `count` live states as a (count, columns) bool array."""
        raise ValueError("action_masks needs a discrete action space. Leave it out for Box actions.")

    def levels(self, stored: Array) -> Array:
        """A buffer's actions, as an array or a tensor, with a float32 in [-1, 1] for each dimension."""
        return as_float(stored)

    @property
    def joint(self) -> Any:
        """The head in whose terms the networks give their outputs, and are trained."""
        return self

    def allowed(self, choices: np.ndarray, masks: np.ndarray) -> Any:
        """(N,) whether each row's mask allows its choice."""
        return np.take_along_axis(masks, choices, axis=1).all(axis=1)


class CategoricalActions(Categories, ActionHead):
    """Independent softmaxes, one for each dimension of the action, side by side in one row."""

    discrete, critic_inputs = True, 0

    def __init__(self, space: spaces.Space) -> None:
        super().__init__(space)
        self.space, self._equal = space, len(set(self.sizes)) == 1
        self.critic_outputs = self.mask_width = self.noise_width = self.width
        self.value_parts = len(self.sizes)
        self._middles = (self.starts + (self.sizes - 1) / 2).astype(np.float32)
        self._radii = np.maximum((self.sizes - 1) / 2, 0.5).astype(np.float32)

    def from_normal(self, normal: np.ndarray) -> np.ndarray:
        return -np.log(-log_ndtr(normal))  # Gumbel's distribution

    def select(self, outputs: np.ndarray, noise: np.ndarray | None, masks: np.ndarray | None) -> np.ndarray:
        return self.best_columns(outputs if noise is None else outputs + noise, masks)

    def uniform(self, count: int, rng: np.random.Generator, masks: np.ndarray | None) -> np.ndarray:
        return self.best_columns(rng.random((count, self.width)), masks)

    def to_env(self, choices: np.ndarray) -> np.ndarray:
        return self.values(choices).astype(self.space.dtype, copy=False).reshape(-1, *self.space.shape)

    def from_env(self, actions: np.ndarray) -> np.ndarray:
        return self.columns(actions)

    to_stored, from_stored = to_env, from_env  # type: ignore[assignment]

    def levels(self, stored: Array) -> Array:
        rows = as_float(stored.reshape(-1, len(self.sizes)))
        return (rows - constant(self._middles, rows)) / constant(self._radii, rows)

    def q_values(
        self,
        critic: Callable[..., th.Tensor],
        features: th.Tensor,
        choices: th.Tensor | None,
        masks: th.Tensor | None = None,
    ) -> th.Tensor:
        values = critic(features)
        return values if choices is None else values.gather(1, choices).sum(dim=1)

    def _segments(self, rows: th.Tensor) -> tuple[th.Tensor, ...]:
        if self._equal:
            return (rows.unflatten(1, (len(self.sizes), self.width // len(self.sizes))),)
        return rows.unsqueeze(1).split(self.sizes.tolist(), dim=2)

    def log_probs(self, logits: th.Tensor, masks: th.Tensor | None = None) -> th.Tensor:
        """(N, columns) log π. A masked action has probability exactly 0."""
        if masks is not None:
            logits = logits.masked_fill(~masks, MASKED)
        parts = [segment.log_softmax(dim=2).flatten(1) for segment in self._segments(logits)]
        return parts[0] if len(parts) == 1 else th.cat(parts, dim=1)

    def boltzmann(self, q_values: th.Tensor, temperature: float, masks: th.Tensor | None = None) -> th.Tensor:
        """softmax(Q / temperature); at 0, the best actions in equal shares."""
        if masks is not None:
            q_values = q_values.masked_fill(~masks, -math.inf)
        gaps = [segment - segment.amax(dim=2, keepdim=True) for segment in self._segments(q_values)]
        return th.cat([(gap / max(temperature, 1e-30)).softmax(dim=2).flatten(1) for gap in gaps], dim=1)

    def choose(self, logits: th.Tensor, deterministic: bool, masks: th.Tensor | None = None) -> th.Tensor:
        """(N, dimensions) actions in the env's numbering."""
        if not deterministic:  # the Gumbel-max trick
            logits = logits - th.empty_like(logits).exponential_().log()
        if masks is not None:
            logits = logits.masked_fill(~masks, -math.inf)
        choices = th.cat([segment.argmax(dim=2) for segment in self._segments(logits)], dim=1)
        return choices + th.tensor(self.starts.tolist(), device=logits.device)

    def best_columns(self, scores: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        """(N, dimensions) columns of the highest valid scores."""
        if masks is not None:
            scores = np.where(masks, scores, -np.inf)
        if len(self.sizes) == 1:
            return scores.argmax(axis=1)[:, None]
        if self._equal:
            return scores.reshape(-1, len(self.sizes), self.sizes[0]).argmax(axis=2) + self._firsts
        best = [segment.argmax(axis=1) for segment in np.split(scores, self._firsts[1:], axis=1)]
        return np.stack(best, axis=1) + self._firsts

    def leaves_a_choice(self, mask: np.ndarray) -> bool:
        return mask.size == self.width and bool(np.logical_or.reduceat(mask, self.offsets[:-1]).all())

    def check_masks(self, masks: object, count: int) -> np.ndarray:
        checked = np.asarray(masks, dtype=bool)
        if checked.size == self.width and count != 1:
            checked = np.tile(checked.ravel(), (count, 1))
        if checked.size != count * self.width:
            raise ValueError(
                f"An action mask needs {self.width} entries, one for each choice of each action dimension. "
                f"Got shape {checked.shape} for {count} observation(s)."
            )
        checked = checked.reshape(count, self.width)
        valid = np.logical_or.reduceat(checked, self.offsets[:-1], axis=1)
        if not valid.all():
            row, dimension = np.argwhere(~valid)[0]
            raise ValueError(
                f"The action mask leaves no valid action (env or row {row}, action dimension {dimension}). "
                "Allow at least one action in every state, or end the episode there."
            )
        return checked


class GaussianActions(ActionHead):
    """A diagonal Gaussian squashed into [-1, 1], and the map from there to the Box's bounds.

    :param log_std_init: log σ at an output of 0. It is then bounded by a tanh, which always passes a
        gradient. With None it is the output itself, clipped.
    """

    discrete, critic_outputs = False, 1

    def __init__(self, space: spaces.Box, log_std_init: float | None = None) -> None:
        self.space, self.smooth_std, self.shift = space, log_std_init is not None, 0.0
        if log_std_init is not None:
            if not abs(log_std_init - SMOOTH_MIDDLE) < SMOOTH_RANGE:
                raise ValueError(f"log_std_init must lie between -5 and 2, not at {log_std_init!r}.")
            self.shift = math.atanh((log_std_init - SMOOTH_MIDDLE) / SMOOTH_RANGE)
        self.dimensions = self.critic_inputs = self.noise_width = int(np.prod(space.shape))
        self.width = 2 * self.dimensions  # means, then log standard deviations
        self._low, self._high = (edge.astype(np.float64).reshape(1, -1) for edge in (space.low, space.high))
        self._center, self._radius = self._low / 2 + self._high / 2, self._high / 2 - self._low / 2

    def sample(self, outputs: th.Tensor, noise: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        """Reparametrised actions and their log-densities, from standard normal `noise`."""
        mean, log_std = outputs.chunk(2, dim=1)
        if self.smooth_std:
            log_std = SMOOTH_MIDDLE + SMOOTH_RANGE * (log_std + self.shift).tanh()
        else:
            log_std = log_std.clamp(LOG_STD_MIN, LOG_STD_MAX)
        raw = mean + log_std.exp() * noise
        log_jacobian = 2 * (math.log(2) - raw - F.softplus(-2 * raw))  # log(1 − tanh²), without cancellation
        return raw.tanh(), (-(noise**2) / 2 - log_std - math.log(2 * math.pi) / 2 - log_jacobian).sum(dim=1)

    def choose(self, outputs: th.Tensor, deterministic: bool, masks: th.Tensor | None = None) -> th.Tensor:
        mean = outputs[:, : self.dimensions]
        return mean.tanh() if deterministic else self.sample(outputs, th.randn_like(mean))[0]

    def from_normal(self, normal: np.ndarray) -> np.ndarray:
        return normal

    def update_noise(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """For `count` of the actor's rows in an update."""
        return rng.standard_normal((count, self.dimensions), np.float32)

    def select(self, outputs: np.ndarray, noise: np.ndarray | None, masks: np.ndarray | None) -> np.ndarray:
        return self.squash(outputs, noise)

    def uniform(self, count: int, rng: np.random.Generator, masks: np.ndarray | None) -> np.ndarray:
        return rng.uniform(-1, 1, (count, self.dimensions))

    def squash(self, outputs: np.ndarray, noise: np.ndarray | None) -> np.ndarray:
        """The actions of `sample` in NumPy; without noise, the deterministic ones."""
        raw = outputs[:, : self.dimensions]
        if noise is not None:
            log_std = outputs[:, self.dimensions :]
            if self.smooth_std:
                log_std = SMOOTH_MIDDLE + SMOOTH_RANGE * np.tanh(log_std + self.shift)
            else:
                log_std = np.minimum(np.maximum(log_std, LOG_STD_MIN), LOG_STD_MAX)
            raw = raw + np.exp(log_std) * noise
        return np.tanh(raw)

    def to_env(self, scaled: np.ndarray) -> np.ndarray:
        actions = self._center + self._radius * scaled.reshape(-1, self.dimensions)
        inside = np.minimum(np.maximum(actions, self._low), self._high)  # rounding may overshoot a bound
        return inside.astype(self.space.dtype).reshape(-1, *self.space.shape)

    def from_env(self, actions: np.ndarray) -> np.ndarray:
        centered = actions.reshape(-1, self.dimensions) - self._center
        return (centered / np.where(self._radius > 0, self._radius, 1)).astype(np.float32)

    def to_stored(self, choices: np.ndarray) -> np.ndarray:
        return choices

    def from_stored(self, stored: np.ndarray) -> np.ndarray:
        return stored.astype(np.float32, copy=False)

    def q_values(
        self,
        critic: Callable[..., th.Tensor],
        features: th.Tensor,
        choices: th.Tensor | None,
        masks: th.Tensor | None = None,
    ) -> th.Tensor:
        if choices is None:
            raise ValueError(
                "Box actions cannot be listed. Pass those to value: q_values(observation, actions)."
            )
        return critic(features, choices)[:, 0]
