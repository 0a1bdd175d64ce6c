"""The update of networks whose actions have discrete and continuous parts. Some of its calls are NumPy's."""

import numpy as np

from sb3_vac.kernels.jit import Call, aligned
from sb3_vac.updates.compiled.categorical import plain_gradients, softmax
from sb3_vac.updates.compiled.feed import Feed, take
from sb3_vac.updates.compiled.gaussian import GaussianUpdater
from sb3_vac.updates.minibatch import (
    CONSERVATISM,
    ENT_COEF,
    NAT_AS_DISTANCE,
    PULL_TO_DATA,
    REWARD_SCALE,
)


class MixedUpdater(GaussianUpdater):
    """A Gaussian sample for each column of the choices, weighed by the column's probability."""

    def _allocate(self, feed: Feed) -> None:
        super()._allocate(feed)
        self._head, samples = self._policy.actions, len(self._noise)
        self._outputs, self._d_outputs = aligned(2, samples, self._head.continuous.width)
        self._soft_q, self._d_second, self._weights = np.zeros((3, samples))
        shape = len(self._actor_states), self.samples
        self._logits, self._scores = np.zeros((2, *shape), np.float32)
        self._probs, self._logs, self._targets, self._unused = np.zeros((4, *shape))
        self._masks, self._in_order = np.ones(shape, bool), np.arange(shape[0])

    def _prepare(self, starts: list[int]) -> None:
        """Each minibatch draws its own noise, which grows with the number of choices."""

    def _load(self, later: int) -> list[Call]:
        feed, plan = self.feed, super()._load(later)
        rows = feed.rows[feed.size - self._logged : feed.size + later]
        return (
            plan
            if feed.masks is None
            else [*plan, take(self._masks[: len(rows)].view(np.uint8), feed.masks, rows)]
        )

    def _draw(self, count: int) -> None:
        noise, width = self._head.update_noise(count, self._policy.rng), self.samples
        self._scores[:count], self._noise[: count * width] = (
            noise[:, :width],
            noise[:, width:].reshape(count * width, -1),
        )

    def _softmax(
        self, scores: np.ndarray, first: int, rows: int, temperature: np.ndarray, *results: np.ndarray
    ) -> Call:
        masks, places, offsets = (
            self._masks[first:].view(np.uint8),
            self._in_order,
            self._head.choices.offsets,
        )
        return softmax(scores, places, masks, places, offsets, len(offsets) - 1, rows, temperature, *results)

    def _before_sampling(self, later: int) -> list[Call]:
        size, logged, width, count = self.residuals.size, self._logged, self.samples, self._logged + later
        logits, terms = self._head.split(self.actor.outputs[:count])

        def choose() -> None:
            self._draw(count)
            self._logits[:count] = logits
            self._chosen = self._head.candidates(logits + self._scores[:count], self._masks[:count])
            self._chosen[:logged] = self._actions[:logged, None, :width]
            self._actions[size : size + later * width, :width] = self._chosen[logged:].reshape(-1, width)
            self._outputs[: count * width] = (self._chosen @ terms).reshape(count * width, -1)

        return [choose, self._softmax(self._logits, 0, count, np.ones(1), self._probs, self._logs)]

    def _residuals(self, starts: int) -> list[Call]:
        r, logged, width, dimensions = (
            self.residuals,
            self._logged,
            self.samples,
            len(self._head.choices.sizes),
        )
        later = r.size + starts + r.extra
        probs, logs, valid = (
            each[logged : logged + later] for each in (self._probs, self._logs, self._masks)
        )
        soft_q, d_second, weights, entropies = (
            each[: later * width].reshape(-1, width)
            for each in (self._soft_q, self._d_second, self._weights, self._entropies[logged * width :])
        )

        def average() -> None:
            r.soft_values[:later] = np.einsum("ij,ij->i", probs, soft_q / dimensions - r.c[ENT_COEF] * logs)
            r.entropies[:later] = np.einsum("ij,ij->i", probs, entropies) / dimensions

        def spread() -> None:
            d_second[: r.size] = r.d_second[:, None] / dimensions * probs[: r.size]
            weights[:] = r.weights[:later, None] / width * valid

        return [average, *r.plan(starts), spread]

    def _sample_gradients(self, trained: int) -> list[Call]:
        r, logged, width, count = self.residuals, self._logged, self.samples, self._logged + trained
        soft_q, d_logits = np.zeros((2, count, width), np.float32)

        def narrow() -> None:
            soft_q[:trained] = self._soft_q[: trained * width].reshape(-1, width)

        plan: list[Call] = [narrow]
        if logged:
            offsets, policy = (
                self._head.choices.offsets,
                (self._probs[logged:], self._logs[logged:], r.c[ENT_COEF:]),
            )
            sizes = offsets, len(offsets) - 1, trained
            plan.append(
                plain_gradients(d_logits[logged:], soft_q, self._in_order, *policy, r.weights, *sizes)
            )
        else:
            plan.append(self._softmax(soft_q, 0, trained, r.c[ENT_COEF:], self._targets, self._unused))

        def join() -> None:
            weights = r.c[REWARD_SCALE] * r.weights[:trained, None]
            if logged:
                pull = r.c[CONSERVATISM] * PULL_TO_DATA * NAT_AS_DISTANCE * np.abs(weights).sum() / logged
                d_logits[:logged] = pull * (self._probs[:logged] - self._actions[:logged, :width])
            else:
                d_logits[:] = weights * (self._probs[:count] - self._targets[:count])
            d_terms = self._chosen[:count].swapaxes(1, 2) @ self._d_outputs[: count * width].reshape(
                count, width, -1
            )
            self.actor.d_outputs[:count] = np.hstack([d_logits, d_terms.reshape(count, -1)])

        return [*plan, *super()._sample_gradients(trained), join]
