"""The arrays that an update reads, whichever buffer they come from."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.type_aliases import PyTorchObs
from stable_baselines3.common.vec_env import VecNormalize

from sb3_vac.inputs.spaces import map_observations


@dataclass(slots=True)
class Batch:
    """N transitions (s, a, r, s') and their second next states s'', as NumPy arrays.

    Observations are arrays or dicts of arrays. Actions are as the buffer stores them.
    """

    observations: Any
    actions: np.ndarray
    rewards: np.ndarray  # (N,) discounted sum over the steps from s to s'
    discounts: np.ndarray  # (N,) gamma to the number of steps, or 0 where s' is terminal
    next_observations: Any
    starts: np.ndarray  # (N,) s never occurs as a next state
    second_discounts: np.ndarray
    second_observations: Any = None  # None where s'' is s' throughout
    groups: np.ndarray | None = None  # (N,) equal for equal s within a minibatch; None if all differ
    masks: np.ndarray | None = None  # (N, columns) valid actions at s; all True at a terminal state
    next_masks: np.ndarray | None = None
    second_masks: np.ndarray | None = None
    # The V-formulation's second sample is a whole transition from s.
    behavior_probs: np.ndarray | None = None
    second_actions: np.ndarray | None = None
    second_rewards: np.ndarray | None = None
    second_behavior_probs: np.ndarray | None = None
    reward_size: float = 0.0  # mean |r| of single steps
    fallback_share: float = 0.0  # share of rows with nothing to borrow

    def in_terms_of(self, head: Any) -> "Batch":
        """With the actions and masks of `head.joint`, in whose terms the networks are trained."""
        if head.joint is head:
            return self
        names = "masks", "next_masks", "second_masks"
        masks = {name: head.combine_masks(getattr(self, name)) for name in names}
        return replace(self, actions=head.combine(head.from_stored(self.actions)), **masks)

    def split(self, batch_size: int) -> list["Batch"]:
        """Consecutive minibatches, as views."""
        if len(self.rewards) == batch_size:
            return [self]
        return [self._slice(slice(i, i + batch_size)) for i in range(0, len(self.rewards), batch_size)]

    def _slice(self, rows: slice) -> "Batch":
        def cut(value: object) -> object:
            return value[rows] if isinstance(value, np.ndarray) else value

        return Batch(*(map_observations(cut, getattr(self, field.name)) for field in fields(self)))


def sample_foreign(buffer: ReplayBuffer, count: int, gamma: float, env: VecNormalize | None) -> Batch:
    """Sample one of SB3's own buffers. They hold no second sample and do not mark episode starts."""

    def to_numpy(tensors: PyTorchObs) -> Any:
        return map_observations(lambda tensor: tensor.cpu().numpy(), tensors)

    samples = buffer.sample(count, env=env)
    rewards = to_numpy(samples.rewards).astype(np.float32).ravel()
    factors = gamma if samples.discounts is None else to_numpy(samples.discounts)
    discounts = ((1 - to_numpy(samples.dones)) * factors).astype(np.float32).ravel()
    return Batch(
        observations=to_numpy(samples.observations),
        actions=to_numpy(samples.actions),
        rewards=rewards,
        discounts=discounts,
        next_observations=to_numpy(samples.next_observations),
        starts=np.ones(count, bool),
        second_discounts=discounts,
        reward_size=float(np.abs(rewards).mean()),
    )
