"""What an update is given, and what it returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import numpy as np
import torch as th
from numpy.typing import ArrayLike
from stable_baselines3.common.type_aliases import PyTorchObs

from sb3_vac.inputs.spaces import map_observations
from sb3_vac.kernels.jit import Doubles
from sb3_vac.policies.base import VACPolicy
from sb3_vac.replay.batch import Batch

NOT_FINITE = (
    "The loss or its gradient is NaN or infinite, so training stopped before this update touched the "
    "weights. Lower the learning rate or beta, or scale down very large observations and rewards."
)
# With Box actions and conservatism=1, a squared distance of 1 from the logged action costs this many reward
# scales. It has to outweigh the critic's errors, which are as large as returns and not as single rewards.
PULL_TO_DATA = 500.0
# In mixed actions, a nat of a logged choice's surprise counts as this much squared distance.
NAT_AS_DISTANCE = 0.02

if TYPE_CHECKING:
    from sb3_vac.updates.heads import Outputs


class Coefficients(NamedTuple):
    """The objective's settings, in the critic's units."""

    beta: float
    ent_coef: float
    bootstrap_grad_weight: float
    reward_factor: float  # turns a reward into the critic's units
    mode: int  # in `objective.RESIDUAL_MODES`; −1 for a function
    natural: bool
    pessimism: float = 0.0  # see `objective.pessimistic`
    conservatism: float = 0.0  # weight of `objective.data_penalty`
    reward_scale: float = 1.0
    tempered: bool = False  # see `objective.temper`
    policy_delay: int = 1  # critic steps for each of the actor's
    updates_done: int = 0

    def trains_actor(self, minibatch: int) -> bool:
        return (self.updates_done + minibatch + 1) % self.policy_delay == 0


# Kernels get the same as an array, with these indices.
CoefficientArray = Annotated[Doubles, "10"]
BETA, ENT_COEF, PHI, REWARD_FACTOR, MODE, NATURAL, PESSIMISM, CONSERVATISM, REWARD_SCALE, TEMPERED = range(10)
# Entries of the statistics array, which sums over minibatches.
OBJECTIVE, RESIDUAL, NEGATIVE_SHARE, ENTROPY, VALUE = range(5)


class Losses(NamedTuple):
    """Each optimizer descends its own loss. The last three fields are for the logs."""

    critic: th.Tensor
    actor: th.Tensor | None  # None on the steps that `policy_delay` skips
    values: th.Tensor
    residuals: th.Tensor
    entropy: th.Tensor
    visits: tuple[th.Tensor, th.Tensor] | None = None  # of the critic's and the actor's table entries


@dataclass
class Minibatch:
    """B transitions as tensors, with values and rewards in the critic's unit, `policy.value_unit`.

    See `Batch` for the fields that are not described. Those that a batch lacks are None.
    """

    coefficients: Coefficients
    trains_actor: bool
    has_second_sample: bool  # s'' differs from s'
    states: PyTorchObs  # the B states s, then s'', then s' if it differs
    state_masks: th.Tensor | None  # of those
    # The actor's rows among them: s under conservatism, s'', the start states, and s' if it differs.
    actor_rows: th.Tensor
    starts: th.Tensor  # the rows whose s is no other transition's next state
    live_shares: th.Tensor  # for s'' and the start states: equal shares of 1, but 0 at a terminal state
    noise: th.Tensor  # for each of the actor's rows, with Box actions
    actions: th.Tensor  # columns of the critic's outputs if they are discrete, or else in [-1, 1]
    rewards: th.Tensor
    discounts: th.Tensor
    second_discounts: th.Tensor
    groups: th.Tensor | None
    masks: th.Tensor | None
    second_actions: th.Tensor
    second_rewards: th.Tensor
    behavior_probs: th.Tensor
    second_behavior_probs: th.Tensor
    outputs: "dict[VACPolicy, Outputs]" = field(default_factory=dict)  # kept by `heads.forward`

    def __len__(self) -> int:
        return len(self.rewards)

    @property
    def observations(self) -> PyTorchObs:
        return map_observations(lambda part: part[: len(self)], self.states)

    @property
    def next_observations(self) -> PyTorchObs:
        return map_observations(lambda part: part[-len(self) :], self.states)


def to_tensor(array: ArrayLike, device: th.device) -> th.Tensor:
    """An array, a dict of arrays or None as tensors."""
    return None if array is None else map_observations(lambda part: th.as_tensor(part, device=device), array)


def to_minibatches(batch: Batch, size: int, policy: VACPolicy, c: Coefficients) -> list[Minibatch]:
    """All the minibatches of a draw, which reach the device together in one copy for each field."""
    count, device, head = len(batch.rewards) // size, policy.device, policy.actions.joint
    has_second = batch.second_observations is not None

    def cut(*parts: Any) -> list[object]:
        """For each minibatch, its rows of all the parts."""
        if parts[0] is None:
            return [None] * count
        if isinstance(parts[0], dict):
            by_key = {key: cut(*(part[key] for part in parts)) for key in parts[0]}
            return [{key: rows[k] for key, rows in by_key.items()} for k in range(count)]
        shaped = [part.reshape(count, size, *part.shape[1:]) for part in parts]
        return list(to_tensor(np.concatenate(shaped, axis=1), device).unbind())

    def stack(current: object, second: object, following: object) -> list[Any]:
        return cut(current, second, following) if has_second else cut(current, following)

    def ragged(pieces: list[np.ndarray]) -> list[th.Tensor]:
        return list(to_tensor(np.concatenate(pieces), device).split([len(piece) for piece in pieces]))

    starts = [np.flatnonzero(flags) for flags in batch.starts.reshape(count, size)]
    before = np.arange(0 if c.conservatism and not head.discrete else size, 2 * size)
    after = np.arange(2 * size, (2 + has_second) * size)
    actor_rows = [np.concatenate([before, rows, after]) for rows in starts]
    live = [
        np.concatenate([discounts > 0, rows >= 0], dtype=np.float32)
        for discounts, rows in zip(batch.second_discounts.reshape(count, size), starts, strict=True)
    ]
    columns = {
        "states": stack(batch.observations, batch.second_observations, batch.next_observations),
        "state_masks": stack(batch.masks, batch.second_masks, batch.next_masks),
        "actor_rows": ragged(actor_rows),
        "starts": ragged(starts),
        "live_shares": ragged([flags / max(flags.sum(), 1) for flags in live]),
        "noise": cut(None),
    }
    if not head.discrete:
        columns["noise"] = ragged([head.update_noise(len(rows), policy.rng) for rows in actor_rows])
    for name in ("actions", "second_actions"):
        columns[name] = cut(None if (taken := getattr(batch, name)) is None else head.from_stored(taken))
    for name in ("rewards", "second_rewards"):
        columns[name] = cut(None if (paid := getattr(batch, name)) is None else paid * c.reward_factor)
    for name in (
        "discounts",
        "second_discounts",
        "groups",
        "masks",
        "behavior_probs",
        "second_behavior_probs",
    ):
        columns[name] = cut(getattr(batch, name))
    return [
        Minibatch(c, c.trains_actor(k), has_second, **{name: column[k] for name, column in columns.items()})
        for k in range(count)
    ]
