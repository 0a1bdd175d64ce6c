import subprocess
import sys

from sb3_vac import cli

EXTRAS = "rl_zoo3 sb3_contrib optuna pandas pyarrow h5py openpyxl onnx onnxscript distributed minari sbx"


def test_every_help_works_without_extras():
    code = f"""
import sys
sys.modules.update(dict.fromkeys({EXTRAS.split()}))
from sb3_vac import cli
for name in cli._COMMANDS:
    try:
        status = cli.main([name, "--help"])
    except SystemExit as stop:
        status = stop.code
    assert status == 0, name
"""
    result = subprocess.run([sys.executable, "-X", "utf8", "-c", code], capture_output=True, encoding="utf-8")
    assert result.returncode == 0, result.stderr
    for name in cli._COMMANDS:
        assert f"usage: sb3-vac {name}" in result.stdout
