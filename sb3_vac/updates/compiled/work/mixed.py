"""An update of networks whose actions have both choices and amounts."""

from functools import partial
from typing import Any

import numpy as np

from sb3_vac.kernels.jit import Call, aligned
from sb3_vac.policies import MlpPolicy
from sb3_vac.replay.batch import Batch
from sb3_vac.updates.coefficients import (
    CONSERVATISM,
    ENT_COEF,
    NAT_AS_DISTANCE,
    PULL_TO_DATA,
    REWARD_SCALE,
)
from sb3_vac.updates.compiled.categorical import plain_gradients, softmax
from sb3_vac.updates.compiled.work.gaussian import GaussianWork


class MixedWork(GaussianWork):
    """A sample of the amounts for each column of the choices, weighed by the column's probability."""

    def __init__(self, policy: MlpPolicy, *args: Any) -> None:
        super().__init__(policy, *args)
        self._head, samples = policy.actions, len(self._noise)
        self._outputs, self._d_outputs = aligned(2, samples, self._head.amounts.width)
        self._worth, self._d_second, self._weights = np.zeros((3, samples))
        shape = len(self._actor_states), self.fan
        self._logits, self._scores = np.zeros((2, *shape), np.float32)
        self._probs, self._logs, self._targets, self._unused = np.zeros((4, *shape))
        self._masks, self._in_order = np.ones(shape, bool), np.arange(shape[0])

    def load(self, batch: Batch, rows: slice, actions: np.ndarray, starts: np.ndarray, *states: Any) -> None:
        super().load(batch, rows, actions, starts, *states)
        if batch.masks is not None and batch.second_masks is not None and batch.next_masks is not None:
            now, following = batch.masks[rows], batch.next_masks[rows][: self.residuals.extra]
            masks = np.concatenate([now[: self._own], batch.second_masks[rows], now[starts], following])
            self._masks[: len(masks)] = masks

    def _draw(self, count: int) -> None:
        noise, fan = self._head.update_noise(count, self._policy.rng), self.fan
        self._scores[:count], self._noise[: count * fan] = (
            noise[:, :fan],
            noise[:, fan:].reshape(count * fan, -1),
        )

    def _softmax(
        self, scores: np.ndarray, first: int, rows: int, temperature: np.ndarray, *results: Any
    ) -> Call:
        masks, places, offsets = (
            self._masks[first:].view(np.uint8),
            self._in_order,
            self._head.choices.offsets,
        )
        return softmax(scores, places, masks, places, offsets, len(offsets) - 1, rows, temperature, *results)

    def _before_sampling(self, ahead: int) -> list[Call]:
        size, own, fan, count = self.residuals.size, self._own, self.fan, self._own + ahead
        logits, terms = self._head.split(self.actor.outputs[:count])

        def choose() -> None:
            self._logits[:count] = logits
            self._chosen = self._head.candidates(logits + self._scores[:count], self._masks[:count])
            self._chosen[:own] = self._actions[:own, None, :fan]
            self._actions[size : size + ahead * fan, :fan] = self._chosen[own:].reshape(-1, fan)
            self._outputs[: count * fan] = (self._chosen @ terms).reshape(count * fan, -1)

        return [choose, self._softmax(self._logits, 0, count, np.ones(1), self._probs, self._logs)]

    def _residuals(self, starts: int, trains_actor: bool) -> list[Call]:
        r, own, fan, dimensions = self.residuals, self._own, self.fan, len(self._head.choices.sizes)
        ahead = r.size + starts + r.extra
        probs, logs, valid = (each[own : own + ahead] for each in (self._probs, self._logs, self._masks))
        worth, d_second, weights, entropies = (
            each[: ahead * fan].reshape(-1, fan)
            for each in (self._worth, self._d_second, self._weights, self._entropies[own * fan :])
        )

        def average() -> None:
            r.soft_values[:ahead] = np.einsum("ij,ij->i", probs, worth / dimensions - r.c[ENT_COEF] * logs)
            r.entropies[:ahead] = np.einsum("ij,ij->i", probs, entropies) / dimensions

        def spread() -> None:
            d_second[: r.size] = r.d_second[:, None] / dimensions * probs[: r.size]
            weights[:] = r.weights[:ahead, None] / fan * valid

        return [average, *r.plan(starts), spread]

    def _sample_gradients(self, trained: int) -> list[Call]:
        r, own, fan, count = self.residuals, self._own, self.fan, self._own + trained
        worth, d_logits = np.zeros((2, count, fan), np.float32)
        plan: list[Call] = [
            partial(np.copyto, worth[:trained], self._worth[: trained * fan].reshape(-1, fan))
        ]
        if own:
            offsets, ahead = self._head.choices.offsets, (self._probs[own:], self._logs[own:], r.c[ENT_COEF:])
            sizes = offsets, len(offsets) - 1, trained
            plan.append(plain_gradients(d_logits[own:], worth, self._in_order, *ahead, r.weights, *sizes))
        else:
            plan.append(self._softmax(worth, 0, trained, r.c[ENT_COEF:], self._targets, self._unused))

        def join() -> None:
            weights = r.c[REWARD_SCALE] * r.weights[:trained, None]
            if own:
                pull = r.c[CONSERVATISM] * PULL_TO_DATA * NAT_AS_DISTANCE * np.abs(weights).sum() / own
                d_logits[:own] = pull * (self._probs[:own] - self._actions[:own, :fan])
            else:
                d_logits[:] = weights * (self._probs[:count] - self._targets[:count])
            d_terms = self._chosen[:count].swapaxes(1, 2) @ self._d_outputs[: count * fan].reshape(
                count, fan, -1
            )
            self.actor.d_outputs[:count] = np.hstack([d_logits, d_terms.reshape(count, -1)])

        return [*plan, *super()._sample_gradients(trained), join]
