"""The step sizes of each update."""

import torch as th

from sb3_vac.common.replaying import ReplayingAlgorithm
from sb3_vac.inputs.checks import scheduled

# A model that lost fewer transitions has little to forget, and the larger number is enough to go on from.
_LEAST_LOST, _ENOUGH = 1000, 50_000


class PacedAlgorithm(ReplayingAlgorithm):
    """Follows the schedules, and treads lightly while a lost replay buffer fills again. Internal."""

    _most_rows = 0  # saved: the most transitions that the model has trained on at a time
    _refilling = False

    def _optimizers(self) -> list[th.optim.Optimizer]:
        """The actor's is the last."""
        return [head.optimizer for head in self.policy.trained_heads().values()]

    def _stored_rows(self) -> int:
        buffer = getattr(self, "replay_buffer", None)
        return 0 if buffer is None else buffer.size() * buffer.n_envs

    def _refill_share(self) -> float:
        """How much of what the model was trained on is back. Full steps on a few rows would wreck it."""
        rows = self._stored_rows()
        self._most_rows = max(self._most_rows, rows)
        if not self._refilling or self._most_rows < _LEAST_LOST:
            return 1.0
        return min(rows / min(self._most_rows, self.buffer_size - self.n_envs + 1, _ENOUGH), 1.0)

    def _learning_rates(self) -> tuple[float, float]:
        """The critic's and the actor's."""
        rate = actor_rate = scheduled("learning_rate", self.lr_schedule, self._progress_for(self.lr_schedule))
        if (own := self.actor_learning_rate) is not None:
            actor_rate = scheduled("actor_learning_rate", own, self._progress_for(own))
        share = self._refill_share()
        return rate * share**2, actor_rate * share**2

    def _update_learning_rates(self) -> None:
        self._set_learning_rates(*self._learning_rates())

    def _set_learning_rates(self, rate: float, actor_rate: float) -> None:
        optimizers = self._optimizers()
        for optimizer in optimizers:
            for group in optimizer.param_groups:
                group["lr"] = actor_rate if optimizer is optimizers[-1] else rate
        self.logger.record("train/learning_rate", rate)
        self.logger.record("train/actor_learning_rate", actor_rate)
