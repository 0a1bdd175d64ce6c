"""A policy made of tables, as in the paper's experiments."""

import math
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule
from torch import nn

from sb3_vac.inputs.checks import check_flag
from sb3_vac.inputs.spaces import Categories, Observations, flatten_space, is_categorical
from sb3_vac.policies.base import VACPolicy
from sb3_vac.policies.encoding import torch_columns
from sb3_vac.policies.inference import Actor, view
from sb3_vac.policies.layers import Head

_MAX_ENTRIES = 200_000_000
# How far below the others a ruled-out action's logit is put: a chance of 2e-9, which training can still
# raise.
LOGIT_GAP = 20.0


class StateTable(Head):
    """One row for each state."""

    def __init__(self, states: int, columns: int) -> None:
        super().__init__()
        self.table = nn.Parameter(th.zeros(states, columns))

    def forward(self, states: th.Tensor) -> th.Tensor:
        return self.table.index_select(0, states)


class TabularPolicy(VACPolicy):
    """Tables of values and of softmax logits, for observations whose every part is discrete.

    States are numbered in C order. Both tables start at zero.

    :param per_visit: divide each entry's gradient by its visits in the batch, and the critic's by β, so
        that one learning rate suits any number of states. False takes the paper's plain steps.
    :param formulation: set by the algorithm
    :param normalize_observations: has nothing to act on, since no part is a Box
    :param n_critics: only 1
    :param batch_norm: only False
    """

    actor: StateTable
    critic: StateTable

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        lr_schedule: Schedule,
        optimizer_class: type[th.optim.Optimizer] = th.optim.SGD,
        optimizer_kwargs: dict[str, Any] | None = None,
        per_visit: bool = True,
        formulation: str = "q",
        normalize_observations: bool = False,
        n_critics: int = 1,
        batch_norm: bool = False,
    ) -> None:
        if batch_norm is not False:
            raise ValueError("TabularPolicy has no layers to normalise. Leave batch_norm out.")
        check_flag("normalize_observations", normalize_observations)
        if n_critics != 1:
            raise ValueError(f"TabularPolicy has one critic, not n_critics={n_critics!r}. Leave it out.")
        if not is_categorical(flatten_space(observation_space)):
            raise ValueError(
                "TabularPolicy needs Discrete or MultiDiscrete observations, or a Tuple or Dict of them, "
                f"not {observation_space}. Use MlpPolicy, CnnPolicy or MultiInputPolicy."
            )
        if not self.make_action_head(action_space).discrete:
            raise ValueError(f"TabularPolicy needs discrete actions, not {action_space}. Use MlpPolicy.")
        check_flag("per_visit", per_visit)
        super().__init__(
            observation_space,
            action_space,
            formulation,
            optimizer_class=optimizer_class,
            optimizer_kwargs=optimizer_kwargs,
        )
        self.per_visit = per_visit
        self._categories = Categories(self.observation_space)
        sizes = self._categories.sizes.tolist()
        states = math.prod(sizes)
        if states * self.actions.width > _MAX_ENTRIES:
            raise ValueError(f"{states:,} states are too many for TabularPolicy. Use MlpPolicy.")
        self._strides = np.array([math.prod(sizes[d + 1 :]) for d in range(len(sizes))])
        self._origin = int(self._categories.offsets[:-1].dot(self._strides))
        self.critic = StateTable(states, self._critic_width)
        self.actor = StateTable(states, self.actions.width)
        self._make_optimizers(lr_schedule)

    def states(self, observations: Observations) -> np.ndarray:
        """The table rows of a batch of observations."""
        columns = self._categories.columns(observations)
        return columns.ravel() if len(self._strides) == 1 else columns.dot(self._strides) - self._origin

    def _make_numpy_actor(self, one_row: bool) -> Actor | None:
        table = view(self.actor.table) if type(self.actor) is StateTable else None
        return None if table is None else lambda observations: table.take(self.states(observations), axis=0)

    def rule_out(self, observations: Observations, masks: np.ndarray) -> None:
        """Make the masked actions that have never been trained unlikely, for a `predict` without masks."""
        if (table := view(self.actor.table)) is not None:
            states = self.states(observations)
            table[states] -= LOGIT_GAP * (~masks & (table[states] == 0))

    def critic_features(self, obs: PyTorchObs) -> th.Tensor:
        columns = torch_columns(self._categories, obs)
        return (columns * th.tensor(self._strides.tolist(), device=columns.device)).sum(dim=1) - self._origin

    def _get_constructor_parameters(self) -> dict[str, object]:
        return super()._get_constructor_parameters() | {"per_visit": self.per_visit}
