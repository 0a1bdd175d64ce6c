"""From a controller to a microcontroller: log, clone, fine-tune and export. Run it in this folder."""

from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np
import torch as th
from gymnasium import spaces
from plant import Heaters, controller, play
from stable_baselines3 import SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.torch_layers import FlattenExtractor

from sb3_vac import VAC

STEPS, GAMMA = 10_000, 0.9


def score(policy: Callable[[np.ndarray], np.ndarray]) -> float:
    return float(play(policy, 3, seed=1000)["rewards"].sum()) / 3


def learn_and_watch(model: BaseAlgorithm) -> dict[int, float]:
    curve = {}

    def look(*_: object) -> bool:
        if model.num_timesteps % 200 == 1:
            curve[model.num_timesteps] = score(lambda seen: model.predict(seen, deterministic=True)[0])
        return True

    model.learn(STEPS, look)
    return curve


class Standardised(FlattenExtractor):
    """Scales observations by the log's moments, as VAC does by itself. SAC cannot clone the raw ones."""

    def __init__(self, space: spaces.Space, observations: np.ndarray) -> None:
        super().__init__(space)
        self.mean, self.std = th.tensor(observations.mean(axis=0)), th.tensor(observations.std(axis=0))

    def forward(self, observations: th.Tensor) -> th.Tensor:
        return (observations - self.mean) / self.std


def cloned_sac(log: dict[str, np.ndarray]) -> SAC:
    """SB3's SAC with the log in its buffer, an actor that imitates it, and no random warm-up."""
    scaling = {
        "features_extractor_class": Standardised,
        "features_extractor_kwargs": {"observations": log["observations"]},
    }
    sac = SAC("MlpPolicy", Heaters(), gamma=GAMMA, learning_starts=0, policy_kwargs=scaling, seed=0)
    scaled = sac.policy.scale_action(log["actions"])
    for i, action in enumerate(scaled):
        row = log["observations"][i], log["next_observations"][i], action, log["rewards"][i]
        sac.replay_buffer.add(*row, log["terminations"][i], [{}])
    states, actions = th.tensor(log["observations"]), th.tensor(scaled)
    optimizer = th.optim.Adam(sac.actor.parameters(), 3e-4)
    decay = th.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, 3000)
    for rows in th.randint(len(states), (3000, 128)):
        optimizer.zero_grad()
        (sac.actor(states[rows], deterministic=True) - actions[rows]).square().mean().backward()
        optimizer.step()
        decay.step()
    return sac


if __name__ == "__main__":
    log = play(controller, 25, seed=0)
    model = VAC("MlpPolicy", Heaters(), gamma=GAMMA, seed=0).learn_offline(log, 5000)
    curves = {"VAC": learn_and_watch(model), "SAC, from a clone": learn_and_watch(cloned_sac(log))}
    model.export("policy.h")

    plt.figure(figsize=(6.4, 3.4), layout="constrained")
    for name, curve in curves.items():
        plt.plot(list(curve), list(curve.values()), label=name)
        print(
            f"{name}: starts at {curve[1]:.0f}, is at worst {min(curve.values()):.0f}, ends at "
            f"{[*curve.values()][-1]:.0f}"
        )
    plt.axhline(today := score(controller), color="gray", linestyle=":", label="the controller")
    plt.gca().set(xlabel="steps on the plant", ylabel="return")
    plt.legend(frameon=False)
    plt.savefig("fine_tuning.svg", metadata={"Date": None})
    print(f"The controller: {today:.0f}. Wrote policy.h and fine_tuning.svg.")
