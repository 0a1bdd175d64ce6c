"""The replay buffer, its second-sample rules, and logged data."""

from sb3_vac.replay.buffer import BFFReplayBuffer

__all__ = ["BFFReplayBuffer"]
