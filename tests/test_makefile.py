"""How the Makefile chooses its Python. Stand-ins take the place of Python and pip."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.samples import ROOT

pytestmark = pytest.mark.skipif(not shutil.which("make"), reason="make is not installed")

# It gives its version to the Makefile's check, makes a .venv of copies, and notes other calls.
STAND_IN = """#!/bin/sh
case "$1" in
-c) exec "{python}" -S -c "import sys; sys.version_info = {version}; $2" ;;
-m) rm -rf .venv; mkdir -p .venv/bin; cp "$0" .venv/bin/python; cp "$0" .venv/bin/pip ;;
*) echo "{version} $1" >> calls ;;
esac
"""


@pytest.fixture(autouse=True)
def _checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MAKEFLAGS", raising=False)
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, name)


def python(minor):
    path = Path(f"python3.{minor}").resolve()
    path.write_text(STAND_IN.format(python=sys.executable, version=(3, minor, 0)))
    path.chmod(0o755)
    return path


def make_demo(program):
    return subprocess.run(["make", "demo", f"PYTHON={program}"], capture_output=True, text=True)


@pytest.mark.parametrize("minor", [9, 14])
def test_a_wrong_python_gets_a_message_and_no_environment(minor):
    done = make_demo(python(minor))
    assert done.returncode and "3.11 to 3.13" in done.stderr and "PYTHON=" in done.stderr
    assert not Path(".venv").exists()


def test_the_environment_of_a_wrong_python_is_replaced_and_a_sound_one_is_kept():
    subprocess.check_call([python(14), "-m", "venv"])
    Path(".venv/.demo").touch()
    assert make_demo(python(12)).returncode == make_demo(python(9)).returncode == 0
    scripts = ["scripts/pretrain.py", "scripts/linear_probe.py"]
    expected = [f"(3, 12, 0) {word}" for word in ["install", *scripts, *scripts]]
    assert Path("calls").read_text().splitlines() == expected
