import sys

import gymnasium as gym
import pytest


@pytest.fixture(autouse=True)
def workspace(tmp_path, monkeypatch):
    """Work in an empty folder, and forget the user's modules and envs afterwards."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    registered = set(gym.registry)
    yield
    for name in set(gym.registry) - registered:
        del gym.registry[name]
    for name in ("corridor", "corridor_rules"):
        sys.modules.pop(name, None)
