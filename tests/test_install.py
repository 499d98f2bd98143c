"""The package as pip installs it, run from a folder outside the checkout."""

import os
import subprocess
import sys

import pandas as pd
import pytest

from tests.samples import ROOT, SMALL_OVERRIDES


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_the_installed_command_pretrains_and_probes(tmp_path, origin):
    site = tmp_path / "site"

    def run(*arguments):
        environment = os.environ | {"PYTHONPATH": str(site)}
        return subprocess.check_output(
            arguments, cwd=tmp_path, env=environment, text=True, timeout=300
        )

    pip = [sys.executable, "-m", "pip", "--disable-pip-version-check"]
    offline = ["--no-deps", "--no-build-isolation", "--no-index"]
    if origin == "wheel":
        run(*pip, "wheel", *offline, ROOT)
        (source,) = tmp_path.glob("brcl-*.whl")
    elif (ROOT / ".git").exists():
        source = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this copy is not a git repository")
    run(*pip, "install", *offline, "--target", site, source)
    assert str(site) in run(sys.executable, "-c", "import brcl; print(brcl.__file__)")

    devices = 2 if origin == "wheel" else 1
    overrides = ["train.steps=2", f"train.devices={devices}", "train.accelerator=cpu", "out=run"]
    assert f"on {devices} x cpu" in run(site / "bin/brcl", "pretrain", *SMALL_OVERRIDES, *overrides)
    run(site / "bin/brcl", "linear_probe", "run=run", "label_fractions=[1]")
    assert pd.read_csv(tmp_path / "run/results.csv").method.tolist() == ["brcl", "untrained"]
