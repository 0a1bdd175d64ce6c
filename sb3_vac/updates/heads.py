"""The terms of the objective that depend on the kind of action, for `VAC.losses`."""

from abc import ABC, abstractmethod

import torch as th

from sb3_vac import objective
from sb3_vac.inputs.spaces import map_observations
from sb3_vac.policies.base import VACPolicy
from sb3_vac.policies.composite import MixedActions
from sb3_vac.policies.layers import batch_statistics
from sb3_vac.updates.minibatch import NAT_AS_DISTANCE, PULL_TO_DATA, Minibatch


def forward(policy: VACPolicy, batch: Minibatch) -> "Outputs":
    """What `policy` makes of `batch`. It is computed once, however often it is asked for."""
    if policy not in batch.outputs:
        kind: type[Outputs] = GaussianOutputs
        if policy.formulation == "v":
            kind = StateValueOutputs
        elif policy.actions.discrete:
            kind = CategoricalOutputs
        elif isinstance(policy.actions, MixedActions):
            kind = MixedOutputs
        batch.outputs[policy] = kind(policy, batch)
    return batch.outputs[policy]


class Outputs(ABC):
    """One pass of the critics and the actor over all the states of a minibatch.

    The actor is trained on the states s'' and on the start states, which are its *trained rows*.
    """

    values: th.Tensor  # Q(s, a): (B,), or (2, B) with two critics
    soft_values: th.Tensor  # U of the trained rows, then of s' if it differs from s''
    entropy: th.Tensor

    def __init__(self, policy: VACPolicy, batch: Minibatch) -> None:
        self._policy, self._c, self._size = policy, batch.coefficients, len(batch)
        self._trained = len(batch) + len(batch.starts)
        self._next = slice(-len(batch), None) if batch.has_second_sample else slice(len(batch))
        self._actions, self._masks = batch.actions, batch.masks
        self._run(batch)

    @abstractmethod
    def _run(self, batch: Minibatch) -> None:
        """Set the attributes."""

    @property
    def second_values(self) -> th.Tensor:
        """U(s''), through which the critic's gradient flows."""
        return self.soft_values[: self._size]

    @property
    def next_values(self) -> th.Tensor:
        """U(s'), without a gradient."""
        return self.soft_values.detach()[self._next]

    def actor_gains(self) -> th.Tensor:
        """For each trained row, what the actor is to raise there: U, or what the natural step follows."""
        raise NotImplementedError

    def critic_penalty(self) -> th.Tensor | float:
        """Under conservatism, what valuing other actions above the logged ones costs."""
        return 0.0

    def actor_penalty(self, weights: th.Tensor) -> th.Tensor | float:
        """Under conservatism, what leaving the logged actions costs."""
        return 0.0

    def visits(self, batch: Minibatch) -> tuple[th.Tensor, th.Tensor] | None:
        """How often the batch touches each entry of the critic and the actor, if they step per visit."""
        return None

    def _features(self, batch: Minibatch, actor_rows: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        """The critic's features of all states, and the actor's of some."""
        policy, states, size = self._policy, batch.states, self._size
        extractor = getattr(policy.critic, "features_extractor", None)
        if self._c.bootstrap_grad_weight or extractor is None or not list(extractor.parameters()):
            features = policy.critic_features(states)
        else:  # no gradient reaches the later rows, which spares a third of a CNN's work
            with th.no_grad():
                later = policy.critic_features(map_observations(lambda part: part[size:], states))
            features = th.cat([policy.critic_features(batch.observations), later])
        some = map_observations(lambda part: part.index_select(0, actor_rows), states)
        return features, policy.actor_features(some, features.detach().index_select(0, actor_rows))

    def _critics(self, *inputs: th.Tensor) -> list[th.Tensor]:
        """Each critic's outputs. A batch norm sees the current and the next rows together."""
        with batch_statistics():
            return [critic(*inputs) for critic in self._policy.critics]

    def _pessimistic(self, each: list[th.Tensor]) -> th.Tensor:
        return each[0] if len(each) == 1 else objective.pessimistic(each[0], each[1], self._c.pessimism)


def _stack(each: list[th.Tensor]) -> th.Tensor:
    return each[0] if len(each) == 1 else th.stack(each)


def count_visits(table: th.Tensor, rows: th.Tensor, weights: th.Tensor | None = None) -> th.Tensor:
    """An array like `table`, with the sums of the rows' `weights`, or of ones."""
    if weights is None:
        weights = table.new_ones(len(rows), table.shape[1])
    return th.zeros_like(table).index_add_(0, rows, weights)


class CategoricalOutputs(Outputs):
    """U is an exact sum over the actions."""

    def _run(self, batch: Minibatch) -> None:
        rows, self._head = batch.actor_rows, self._policy.actions.joint
        self._states, self._actor_states = self._features(batch, rows)
        self._actor_masks = None if batch.state_masks is None else batch.state_masks[rows]
        self._each_q = self._critics(self._states)
        self.values = _stack([q[: self._size].gather(1, batch.actions).sum(dim=1) for q in self._each_q])
        self._q = self._pessimistic(self._each_q).index_select(0, rows)
        self._log_probs = self._head.log_probs(self._policy.actor(self._actor_states), self._actor_masks)
        fixed = self._log_probs.detach()
        self.soft_values = objective.soft_value(self._q, fixed, self._c.ent_coef)
        self._probs = fixed[: self._trained].exp()
        self.entropy = -(batch.live_shares @ (self._probs * fixed[: self._trained])).sum()

    def actor_gains(self) -> th.Tensor:
        q, log_probs = self._q.detach()[: self._trained], self._log_probs[: self._trained]
        if not self._c.natural:
            return objective.soft_value(q, log_probs, self._c.ent_coef)
        masks = None if self._actor_masks is None else self._actor_masks[: self._trained]
        return objective.natural_gain(log_probs, self._head.boltzmann(q, self._c.ent_coef, masks))

    def critic_penalty(self) -> th.Tensor | float:
        c, total = self._c, 0.0
        for q in self._each_q if c.conservatism else ():
            log_shares = self._head.log_probs(q[: self._size] / c.reward_scale, self._masks)
            penalty = objective.data_penalty(log_shares.gather(1, self._actions).sum(dim=1))
            total = total + c.conservatism * c.beta * c.reward_scale**2 * penalty  # type: ignore[assignment]
        return total

    def visits(self, batch: Minibatch) -> tuple[th.Tensor, th.Tensor] | None:
        policy, size = self._policy, self._size
        if not policy.per_visit:
            return None
        reach = self._c.bootstrap_grad_weight * batch.second_discounts[:, None] * self._probs[:size]
        # Each dimension's entry moves the same sum Q(s, a), so they share the step.
        taken = th.zeros_like(reach).scatter(1, batch.actions, 1.0)
        touched = batch.actions.shape[1] * th.cat([taken, reach])
        return (
            count_visits(policy.critic.get_parameter("table"), self._states[: 2 * size], touched),
            count_visits(policy.actor.get_parameter("table"), self._actor_states[: self._trained]),
        )


class GaussianOutputs(Outputs):
    """One reparametrised action estimates U."""

    def _run(self, batch: Minibatch) -> None:
        size, self._logged = self._size, self._size if self._c.conservatism else 0
        features, actor_features = self._features(batch, batch.actor_rows)
        self._sampled, log_probs = self._policy.actions.sample(
            self._policy.actor(actor_features), batch.noise
        )
        self._log_probs = log_probs[self._logged :]
        later = features[batch.actor_rows[self._logged :]]
        q = self._value(th.cat([features[:size], later]), self._sampled[self._logged :])
        self.soft_values = q - self._c.ent_coef * self._log_probs
        self.entropy = -batch.live_shares.dot(self._log_probs.detach()[: self._trained])

    def _value(self, features: th.Tensor, sampled: th.Tensor) -> th.Tensor:
        """Set `values` from the first B rows of `features`, and return Q of the others with `sampled`."""
        self._inputs = features, th.cat([self._actions, sampled])
        self._each_q = [q[:, 0] for q in self._critics(*self._inputs)]
        self.values = _stack([q[: self._size] for q in self._each_q])
        return self._pessimistic(self._each_q)[self._size :]

    def _sampled_values(self, count: int) -> th.Tensor:
        """Q of the first `count` sampled actions, as the actor sees it."""
        rows = slice(self._size, self._size + count)
        if not self._policy.critic.batch_norms:
            return self._pessimistic(self._each_q)[rows]
        # The batch's statistics would tie each action's value to the others.
        features, actions = (part[rows] for part in self._inputs)
        return self._pessimistic([critic(features, actions)[:, 0] for critic in self._policy.critics])

    def actor_gains(self) -> th.Tensor:
        return self._sampled_values(self._trained) - self._c.ent_coef * self._log_probs[: self._trained]

    def _distances(self) -> th.Tensor:
        """From the actor's actions at the states s to the logged ones."""
        return (self._sampled[: self._size] - self._actions).square().sum(dim=1)

    def actor_penalty(self, weights: th.Tensor) -> th.Tensor | float:
        c = self._c
        if not c.conservatism:
            return 0.0
        strength = PULL_TO_DATA * c.beta * weights.abs().sum() / self._size * c.reward_scale
        return c.conservatism * strength * objective.data_penalty(-self._distances())


class MixedOutputs(GaussianOutputs):
    """Each of the actor's rows tries every choice, with continuous parts that are drawn for that choice."""

    def _run(self, batch: Minibatch) -> None:
        head, size, rows = self._policy.actions, self._size, batch.actor_rows
        self._logged = logged = size if self._c.conservatism else 0
        width = head.mask_width
        features, actor_features = self._features(batch, rows)
        masks = None if batch.state_masks is None else batch.state_masks[rows]
        logits, terms = head.split(self._policy.actor(actor_features))
        scores = (logits.detach() + batch.noise[:, :width]).cpu().numpy()
        chosen = head.candidates(scores, None if masks is None else masks.cpu().numpy())
        chosen = th.as_tensor(chosen, device=logits.device)
        chosen[:logged] = batch.actions[:logged, None, :width]
        noise = batch.noise[:, width:].reshape(-1, head.dimensions)
        self._sampled, densities = head.continuous.sample((chosen @ terms).flatten(0, 1), noise)
        tried = th.cat([chosen.flatten(0, 1), self._sampled], dim=1)[logged * width :]
        self._all_log_probs = head.choices.log_probs(logits, masks)
        self._log_probs, self._densities = self._all_log_probs[logged:], densities.view(-1, width)[logged:]
        self._valid = None if masks is None else masks[logged : logged + self._trained]

        q = self._value(th.cat([features[:size], features[rows[logged:].repeat_interleave(width)]]), tried)
        self._soft_q = q.view(-1, width) - self._c.ent_coef * self._densities
        parts = len(head.choices.sizes)  # each of which estimates the whole value
        self.soft_values = objective.soft_value(
            self._soft_q / parts, self._log_probs.detach(), self._c.ent_coef
        )
        entropies = -(self._log_probs.exp() * self._densities).detach().sum(dim=1) / parts
        self.entropy = batch.live_shares.dot(entropies[: self._trained])

    def actor_gains(self) -> th.Tensor:
        c, trained, head = self._c, self._trained, self._policy.actions
        # Every choice's continuous parts are trained alike, or a choice that starts badly would stay so.
        q = self._sampled_values(trained * head.mask_width).view(trained, -1)
        gains = (q - c.ent_coef * self._densities[:trained]) * (1 if self._valid is None else self._valid)
        soft_q, log_probs = self._soft_q.detach()[:trained], self._log_probs[:trained]
        if c.conservatism:
            return gains.mean(dim=1) + objective.soft_value(soft_q, log_probs, c.ent_coef)
        targets = head.choices.boltzmann(soft_q, c.ent_coef, self._valid)
        return gains.mean(dim=1) + c.reward_scale * objective.natural_gain(log_probs, targets)

    def _distances(self) -> th.Tensor:
        size, width = self._size, self._policy.actions.mask_width
        gaps = self._sampled[: size * width].view(size, width, -1) - self._actions[:, None, width:]
        surprise = -(self._all_log_probs[:size] * self._actions[:, :width]).sum(dim=1)
        return gaps.square().sum(dim=2).mean(dim=1) + NAT_AS_DISTANCE * surprise


class StateValueOutputs(Outputs):
    """For the V-formulation: `values` is V(s), `soft_values` is V(s'') and V(s'), and the actor is at s."""

    def _run(self, batch: Minibatch) -> None:
        policy, size = self._policy, self._size
        self.states, self.actor_states = self._features(batch, th.arange(size, device=batch.rewards.device))
        values = policy.critic(self.states)[:, 0]
        self.values, self.soft_values = values[:size], values[size:]
        self.log_probs = policy.actions.log_probs(policy.actor(self.actor_states), batch.masks)
        self.entropy = -(self.log_probs.exp() * self.log_probs).sum(dim=1).detach().mean()
