import json
import shlex
import sys
from importlib import metadata
from pathlib import Path

import pytest

from sb3_vac.inputs import extras

METADATA = """Metadata-Version: 2.4
Name: sb3-vac
Requires-Dist: numpy
Requires-Dist: rl-zoo3<3,>=2.9; extra == 'zoo'
Requires-Dist: seaborn; extra == 'zoo'
Requires-Dist: onnx; extra == 'onnx'
"""


@pytest.fixture
def command_after(tmp_path, monkeypatch):
    """The hint's words after an install into site-packages that left this record."""

    def install(origin, installer="pip"):
        info = tmp_path / "sb3_vac-1.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(METADATA)
        (info / "INSTALLER").write_text(f"{installer}\n")
        if origin:
            (info / "direct_url.json").write_text(json.dumps(origin))
        monkeypatch.setattr(extras, "_ROOT", tmp_path)
        monkeypatch.setattr(metadata, "distribution", lambda name: metadata.PathDistribution(info))
        return words(extras.install_command("zoo"))

    return install


def words(command):
    return shlex.split(command.replace("\\", "\\\\") if sys.platform == "win32" else command)


def test_a_checkout_is_installed_in_place():
    root = Path(__file__).resolve().parents[2]
    assert words(extras.install_command("zoo"))[1:] == ["-m", "pip", "install", "-e", f"{root}[zoo]"]


def test_a_git_install_stays_at_its_commit(command_after):
    origin = {"url": "https://example.org/sb3-vac.git", "vcs_info": {"vcs": "git", "commit_id": "abc123"}}
    assert command_after(origin)[-1] == "sb3-vac[zoo] @ git+https://example.org/sb3-vac.git@abc123"


def test_a_wheel_or_a_clone_is_named_by_its_path(command_after, tmp_path):
    wheel = tmp_path / "my $files" / "sb3_vac-1-py3-none-any.whl"
    wheel.parent.mkdir()
    wheel.touch()
    assert command_after({"url": wheel.as_uri(), "archive_info": {}})[-1] == f"{wheel}[zoo]"


@pytest.mark.parametrize("origin", [None, {"url": "file:///deleted/clone", "dir_info": {}}])
def test_without_a_source_the_requirements_are_named(command_after, origin):
    assert command_after(origin)[3:] == ["install", "rl-zoo3<3,>=2.9", "seaborn"]


def test_an_environment_made_by_uv_has_no_pip(command_after):
    assert command_after(None, "uv")[:5] == ["uv", "pip", "install", "--python", sys.executable]


def test_import_extra():
    assert extras.import_extra("json", "zoo", "Tuning") is json
    with pytest.raises(ImportError, match=r"Tuning needs the zoo extra.* pip install .*\[zoo\]"):
        extras.import_extra("no_such_module", "zoo", "Tuning")
