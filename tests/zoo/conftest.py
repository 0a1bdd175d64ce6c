from importlib.util import find_spec

import gymnasium as gym
import pytest

from sb3_vac import zoo
from sb3_vac.cli import main


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    if find_spec("rl_zoo3") is None:
        pytest.skip("needs the zoo extra")
    monkeypatch.chdir(tmp_path)
    # Importing the Zoo replaces gymnasium's TimeLimit, which the other tests must not inherit.
    for module in (gym.wrappers, gym.wrappers.common):
        monkeypatch.setattr(module, "TimeLimit", module.TimeLimit)
    zoo.register()


@pytest.fixture
def run(capsys):
    """Run a command line, check its exit status, and return what it printed."""

    def run(line, status=0):
        capsys.readouterr()
        try:
            code = main(line.split())
        except SystemExit as exit_:
            code = exit_.code
        output = "".join(capsys.readouterr())
        assert code == status, output
        return output

    return run
