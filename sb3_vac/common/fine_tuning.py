"""Going on from a policy that already works, with a critic that has not yet seen what other actions do."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch as th
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.vec_env import VecNormalize

from sb3_vac.common.exploration import distance
from sb3_vac.inputs.spaces import Observations, map_observations
from sb3_vac.policies.base import VACPolicy
from sb3_vac.replay.batch import Batch
from sb3_vac.replay.buffer import BFFReplayBuffer

Episodes = Iterable[Mapping[str, Any]]  # as in SB3's `ep_info_buffer`
DEMONSTRATION_UPDATES = 2000  # on the rows that a new model finds in its buffer
LEAST_DEPARTURE = 0.1  # the mean `distance` of the actions that explore from the deterministic ones
CLONE_LOG_ENT_GAIN = -3.0  # after a log, a tuned λ starts this much lower in its logarithm
_PERIOD = 24  # steps between checks
_PROBE_ROWS = 256
_WINDOW = 500  # the transitions over which evidence fades
_PATIENCE = 20_000  # steps after which the critic is trusted without proof, which noisy rewards never give
_EPISODES = 3
_LEAST_PACE = 1e-4
_SPEED = 1e-4  # the `distance` by which the actor may move in a step, at first
_DOUBLING = 10_000  # trusted steps in which that speed doubles
_FULL_TRUST = 0.3  # the share of the predicted advantages that has to come true


@dataclass
class FineTuning:
    """Lets the actor move only as fast as the critic proves right about what other actions gain.

    A controller's action is a function of the state, so its log says nothing of that. An actor that
    followed such a critic would leave at once, in an arbitrary direction.
    """

    start: int  # the `RunClock`'s steps at the beginning
    checked: int  # and at the last check
    # A loaded model's last mean return, and how far the worst lay below it, until new ones are compared.
    earlier: tuple[float, float] | None = None
    task_changed: bool = False
    pace: float = 0.0  # the share of its step size that the actor takes
    trusted_steps: float = 0.0
    # Fading sums over transitions: of the predicted advantage², of predicted · observed, and its variance.
    predicted: float = 0.0
    agreement: float = 0.0
    variance: float = 0.0
    _probe: tuple[Batch, np.ndarray, np.ndarray] | None = None  # states, noise, and the actions they gave

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_probe": None}  # a saved model holds no rows of a log

    @property
    def trust(self) -> float:
        """From 0 to 1, by a lower bound on the share of the predicted advantages that came true."""
        share = (self.agreement - 2 * math.sqrt(self.variance)) / max(self.predicted, 1e-300)
        return min(max(share / _FULL_TRUST, ((self.checked - self.start) / _PATIENCE) ** 2), 1.0)

    @classmethod
    def begin(cls, steps: int, earlier_episodes: Episodes) -> "FineTuning":
        returns = [episode["r"] for episode in earlier_episodes][-10:]
        if not returns:
            return cls(steps, steps)
        mean = float(np.mean(returns))
        return cls(steps, steps, (mean, mean - min(returns)))

    def follow(
        self,
        policy: VACPolicy,
        buffer: ReplayBuffer,
        env: VecNormalize | None,
        steps: int,
        episodes: Episodes | None,
    ) -> float:
        """The `pace` of the next updates, given all the `steps` so far."""
        if self.earlier is not None:
            self._compare_returns([episode["r"] for episode in episodes or ()])
        if not isinstance(buffer, BFFReplayBuffer):  # it cannot give its newest rows, so time alone decides
            self.pace = min(_LEAST_PACE * 2 ** min((steps - self.start) / 500, 20), 1.0)
        else:
            buffer.collected = steps - self.start
            if steps - self.checked >= _PERIOD and not self.task_changed:
                policy.set_training_mode(False)
                newest = buffer.newest(min(steps - self.checked, _PROBE_ROWS), env, policy.rng)
                self._check(policy, newest, buffer.draw(_PROBE_ROWS, env, policy.rng), steps)
        self.pace = 1.0 if self.task_changed else self.pace
        return self.pace

    def _compare_returns(self, returns: list[float]) -> None:
        """A policy that fails where it used to succeed has nothing left to protect."""
        if self.earlier is not None and len(returns) >= _EPISODES:
            (mean, margin), self.earlier = self.earlier, None
            self.task_changed = max(returns[-_EPISODES:]) < mean - max(margin, abs(mean) / 2)

    def _check(self, policy: VACPolicy, newest: Batch, probe: Batch, steps: int) -> None:
        """Set `pace` for the next period.

        :param newest: the transitions since the last check
        :param probe: any transitions, on whose states the next check measures how far the actor has moved
        """
        new, self.checked = steps - self.checked, steps
        self._weigh_evidence(policy, newest)
        self.trusted_steps += new * self.trust
        allowed = new * self.trust * _SPEED * 2 ** min(self.trusted_steps / _DOUBLING, 20)
        if self._probe is not None:
            before, noise, actions = self._probe
            moved = distance(_act(policy, before.observations, before.masks, noise), actions)
            factor = min(max(allowed / max(moved, 1e-9), 0.25), 1.2)
            self.pace = min(max(self.pace * factor, _LEAST_PACE), 1.0) if allowed else 0.0
        noise = policy.actions.from_normal(
            policy.rng.standard_normal((_PROBE_ROWS, policy.actions.noise_width))
        )
        self._probe = probe, noise, _act(policy, probe.observations, probe.masks, noise)

    def _weigh_evidence(self, policy: VACPolicy, batch: Batch) -> None:
        def values(observations: Observations, choices: np.ndarray) -> np.ndarray:
            tensors = map_observations(lambda part: th.as_tensor(part, device=policy.device), observations)
            return policy.q_values(tensors, choices).astype(float)

        now = values(batch.observations, _act(policy, batch.observations, batch.masks))
        then = values(batch.next_observations, _act(policy, batch.next_observations, batch.next_masks))
        predicted = values(batch.observations, policy.actions.from_stored(batch.actions)) - now
        observed = batch.rewards + batch.discounts * then - now
        predicted, observed = predicted - predicted.mean(), observed - observed.mean()  # a bias says nothing
        kept = math.exp(-len(now) / _WINDOW)
        self.predicted = kept * self.predicted + float(predicted @ predicted)
        self.agreement = kept * self.agreement + float(predicted @ observed)
        self.variance = kept**2 * self.variance + float(np.sum((predicted * (observed - predicted)) ** 2))


def checksum(policy: VACPolicy, head: str) -> float:
    """A number that changes with the weights of the policy's "actor" or "critic"."""
    weights = policy.get_submodule(head).parameters()
    return sum(float(np.abs(weight.detach().cpu().numpy()).sum(dtype=float)) for weight in weights)


def _act(
    policy: VACPolicy, observations: Observations, masks: np.ndarray | None, noise: np.ndarray | None = None
) -> np.ndarray:
    choices = policy.actions.select(policy.actor_outputs(observations), noise, masks)
    return choices if policy.actions.discrete else choices.astype(np.float32)
