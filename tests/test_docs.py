"""The manual's code runs, and its commands exist."""

import argparse
import re
import runpy
import shlex
import shutil
from pathlib import Path

import gymnasium as gym
import matplotlib.pyplot as plt
import pytest

from sb3_vac import VAC, cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    """Each block's code, behind as many empty lines as make a traceback's line the page's own."""
    text = page.read_text(encoding="utf-8")
    found = re.finditer(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    return ["\n" * text.count("\n", 0, block.start(1)) + block[1] for block in found]


@pytest.fixture
def briefly(tmp_path, monkeypatch):
    """An empty folder but for the examples, in which training stops after a few updates."""
    learn, learn_offline = VAC.learn, VAC.learn_offline

    def short_learn(self, total_timesteps, *args, **kwargs):
        self.learning_starts = 32
        return learn(self, 40, *args, **kwargs)

    def short_learn_offline(self, data, gradient_steps, *args, **kwargs):
        return learn_offline(self, data, 8, *args, **kwargs)

    monkeypatch.setattr(VAC, "learn", short_learn)
    monkeypatch.setattr(VAC, "learn_offline", short_learn_offline)
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    runpy.run_path("examples/make_log.py")
    Path("visits.csv").write_text("\n".join(Path("visits.csv").read_text().splitlines()[:601]))
    plt.switch_backend("agg")
    registered = set(gym.registry)
    yield
    plt.close("all")
    for name in set(gym.registry) - registered:
        del gym.registry[name]


@pytest.mark.parametrize(
    ("page", "written"),
    [
        ("README.md", []),
        ("docs/guide.md", ["returns.png", "cartpole.zip", "cartpole_buffer.pkl", "policy.pt2"]),
        ("docs/recipes.md", []),
        ("docs/fine-tuning.md", ["policy.h"]),
        ("docs/algorithm.md", []),
        ("docs/from-dqn-and-sac.md", []),
        ("docs/finite.md", []),
        ("docs/architecture.md", []),
        ("CONTRIBUTING.md", []),
        ("docs/actions.md", []),
        ("docs/memory.md", []),
        ("docs/envs.md", []),
    ],
)
def test_a_pages_python_runs_from_top_to_bottom(briefly, page, written):
    names = {"__name__": "__main__"}
    assert blocks(ROOT / page, "python")
    for code in blocks(ROOT / page, "python"):
        exec(compile(code, ROOT / page, "exec"), names)
    assert all(Path(name).stat().st_size for name in written)


def test_the_demo_runs(briefly, capsys):
    runpy.run_path("examples/cartpole.py")
    assert "Return over" in capsys.readouterr().out


class Parsed(BaseException):
    pass


def test_every_command_line_parses(monkeypatch):
    pytest.importorskip("sb3_contrib", reason="needs the zoo extra")
    # Importing the Zoo replaces gymnasium's TimeLimit, which the other tests must not inherit.
    for module in (gym.wrappers, gym.wrappers.common):
        monkeypatch.setattr(module, "TimeLimit", module.TimeLimit)
    parse = argparse.ArgumentParser.parse_args

    def parse_and_stop(self, *args):
        parsed = parse(self, *args)
        if self.prog != "sb3-vac":  # which only picks the command
            raise Parsed
        return parsed

    monkeypatch.setattr(argparse.ArgumentParser, "parse_args", parse_and_stop)
    scripts = [code.replace("\\\n", " ") for page in PAGES for code in blocks(page, "(?:sh|console)")]
    lines = re.findall(r"^(?:\$ )?sb3-vac (.*)", "\n".join(scripts), re.MULTILINE)
    assert {line.split()[0] for line in lines} == set(cli._COMMANDS)  # each has an example
    for line in lines:
        with pytest.raises(Parsed):
            cli.main(shlex.split(line, comments=True))
