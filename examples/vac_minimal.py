"""Variational Actor-Critic in one file of plain torch: `python vac_minimal.py CartPole-v1`, or Pendulum-v1.

This is the update of `VAC.losses`, with one critic, single steps and fixed coefficients. It has no target
network. The package adds the rest of its recipe, and is many times faster.
"""

import math
import sys
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import torch as th
from torch import nn
from torch.nn import functional as F

GAMMA = 0.98
BETA = 1e4  # the weight of the squared residual, beside −Q
ENT_COEF = 0.05  # λ
PHI = 0.1  # the share of the critic's gradient that flows through the next state; the paper has 1
WARM_UP, BATCH_SIZE = 500, 128


class Transitions(NamedTuple):
    states: th.Tensor
    actions: th.Tensor  # a number from 0, or a row in [-1, 1]
    rewards: th.Tensor
    discounts: th.Tensor  # γ, or 0 where the episode terminated
    next_states: th.Tensor


def mlp(inputs: int, outputs: int, width: int = 64) -> nn.Sequential:
    hidden = [
        layer for n in (inputs, width) for layer in (nn.Linear(n, width), nn.LayerNorm(width), nn.ReLU())
    ]
    return nn.Sequential(*hidden, nn.Linear(width, outputs))


class DiscreteAgent(nn.Module):
    """The critic has an output for each action, so U(s) is an exact sum."""

    def __init__(self, observations: int, actions: int) -> None:
        super().__init__()
        self.critic, self.actor = mlp(observations, actions), mlp(observations, actions)

    def q(self, states: th.Tensor, actions: th.Tensor) -> th.Tensor:
        return self.critic(states).gather(1, actions.long().view(-1, 1))[:, 0]

    def soft_value(self, states: th.Tensor) -> th.Tensor:
        """U(s) = Σ π(a|s) (Q(s, a) − λ log π(a|s))"""
        log_probs = self.actor(states).log_softmax(dim=1)
        return (log_probs.exp() * (self.critic(states) - ENT_COEF * log_probs)).sum(dim=1)

    def act(self, state: th.Tensor, deterministic: bool) -> th.Tensor:
        logits = self.actor(state)
        return logits.argmax() if deterministic else th.distributions.Categorical(logits=logits).sample()


class BoxAgent(nn.Module):
    """The actor is a Gaussian squashed into [-1, 1], and one draw from it estimates U(s)."""

    def __init__(self, observations: int, actions: int) -> None:
        super().__init__()
        self.critic, self.actor = mlp(observations + actions, 1), mlp(observations, 2 * actions)

    def q(self, states: th.Tensor, actions: th.Tensor) -> th.Tensor:
        return self.critic(th.cat([states, actions], dim=1))[:, 0]

    def sample(self, states: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        mean, log_std = self.actor(states).chunk(2, dim=-1)
        gaussian = th.distributions.Normal(mean, log_std.clamp(-10, 2).exp())
        raw = gaussian.rsample()
        log_slope = 2 * (math.log(2) - raw - F.softplus(-2 * raw))  # of tanh
        return raw.tanh(), (gaussian.log_prob(raw) - log_slope).sum(dim=-1)

    def soft_value(self, states: th.Tensor) -> th.Tensor:
        actions, log_probs = self.sample(states)
        return self.q(states, actions) - ENT_COEF * log_probs

    def act(self, state: th.Tensor, deterministic: bool) -> th.Tensor:
        return self.actor(state).chunk(2)[0].tanh() if deterministic else self.sample(state)[0]


Agent = DiscreteAgent | BoxAgent


def update(agent: Agent, optimizer: th.optim.Optimizer, batch: Transitions) -> None:
    """One step on the paper's objective, −Q + β/2 L², with its "flip" for the actor."""
    q, next_value = agent.q(batch.states, batch.actions), agent.soft_value(batch.next_states)
    residual = (q - batch.rewards - batch.discounts * next_value).detach()  # L

    # The gradients of these are the paper's. The next state stands in for its second sample.
    critic_loss = (-q + BETA * residual * (q - PHI * batch.discounts * next_value)).mean()
    actor_loss = -(BETA * residual.abs() * batch.discounts * next_value).mean()

    optimizer.zero_grad()
    critic_loss.backward(inputs=list(agent.critic.parameters()), retain_graph=True)
    actor_loss.backward(inputs=list(agent.actor.parameters()))
    optimizer.step()


def to_env(action: th.Tensor, space: gym.Space) -> np.ndarray:
    if isinstance(space, gym.spaces.Box):
        return space.low + (action.numpy() + 1) / 2 * (space.high - space.low)
    return action.numpy()


def train(env: gym.Env, steps: int, seed: int = 0) -> Agent:
    th.manual_seed(seed)
    space, size = env.action_space, gym.spaces.flatdim(env.observation_space)
    is_box = isinstance(space, gym.spaces.Box)
    agent = (BoxAgent if is_box else DiscreteAgent)(size, gym.spaces.flatdim(space))
    groups = [{"params": agent.critic.parameters()}, {"params": agent.actor.parameters(), "lr": 5e-4}]
    optimizer = th.optim.Adam(groups, lr=3e-3, betas=(0.5, 0.999))
    decay = th.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.1, steps - WARM_UP)
    shapes = (size,), space.shape, (), (), (size,)
    buffer = Transitions(*(th.zeros(steps, *shape) for shape in shapes))

    state = th.tensor(env.reset(seed=seed)[0])
    for step in range(steps):
        with th.no_grad():
            action = agent.act(state, deterministic=False)
        observation, reward, terminated, truncated, _ = env.step(to_env(action, space))
        next_state = th.tensor(observation)
        row = state, action, float(reward), GAMMA * (not terminated), next_state
        for column, value in zip(buffer, row, strict=True):
            column[step] = value
        state = th.tensor(env.reset()[0]) if terminated or truncated else next_state
        if step >= WARM_UP:
            rows = th.randint(step + 1, (BATCH_SIZE,))
            update(agent, optimizer, Transitions(*(column[rows] for column in buffer)))
            decay.step()
    return agent


@th.no_grad()
def evaluate(agent: Agent, env: gym.Env, episodes: int = 10) -> float:
    total = 0.0
    for episode in range(episodes):
        observation, done = env.reset(seed=1000 + episode)[0], False
        while not done:
            action = agent.act(th.tensor(observation), deterministic=True)
            observation, reward, terminated, truncated, _ = env.step(to_env(action, env.action_space))
            total, done = total + float(reward), terminated or truncated
    return total / episodes


if __name__ == "__main__":
    th.set_num_threads(1)
    task = gym.make(sys.argv[1] if sys.argv[1:] else "CartPole-v1")
    print(f"Mean return: {evaluate(train(task, 15_000), task):.0f}")
