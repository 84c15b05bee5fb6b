import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.slow


def call(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_package_runs_outside_the_checkout(tmp_path, monkeypatch, source):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    monkeypatch.chdir(tmp_path)
    call(sys.executable, "-m", "venv", "venv")
    if source == "wheel":
        call("venv/bin/pip", "wheel", "--no-deps", "--wheel-dir", "dist", ROOT)
        [package] = Path("dist").glob("*.whl")
    elif shutil.which("git") and (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is no git checkout")
    call("venv/bin/pip", "install", package)
    status = json.loads(call("venv/bin/evencell", "run", input="status --json\n"))
    assert (status["faults"], status["charge_on"]) == ([], True)
