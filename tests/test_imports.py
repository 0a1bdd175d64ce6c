"""The import paths of the first release keep working."""

from importlib import import_module

import pytest
from sb3_vac._moved import MOVED


@pytest.mark.parametrize("old", MOVED)
def test_a_moved_module_is_its_successor(old):
    assert import_module(f"sb3_vac.{old}") is import_module(f"sb3_vac.{MOVED[old]}")


@pytest.mark.parametrize(
    "path",
    [
        "offline.SpacesOnlyEnv",
        "offline.train_on_buffer",
        "replay.logged.read_log",
        "replay.logged.Log",
        "replay.buffer.BFFDictReplayBuffer",
        "base.ActorCriticAlgorithm",
        "baselines.sac_policies.TwinPolicy",
        "policies.networks.MlpPolicy",
        "spaces.Categories",
        "checks.scheduled",
        "npz.read_npz",
    ],
)
def test_a_name_is_where_it_was(path):
    module, _, name = path.rpartition(".")
    assert getattr(import_module(f"sb3_vac.{module}"), name).__name__ == name
