"""The package as pip installs it, run from a folder outside the checkout."""

import os
import shutil
import subprocess
import sys

import pandas as pd
import pytest

from tests.samples import ROOT, SMALL_OVERRIDES


def own_repository(folder):
    """The package in a new repository. pip's partial clone of a shallow checkout never ends."""
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    for name in ("brcl", "configs", "results"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    # A hook's variables would lead git to the checkout, and a user's settings may ask for a key.
    environment = {k: v for k, v in os.environ.items() if not k.startswith("GIT_")}
    environment["GIT_CONFIG_GLOBAL"] = os.devnull
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org"]
    git += ["-c", "core.compression=0"]
    for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "The package"]):
        subprocess.check_call([*git, *words], cwd=folder, env=environment)
    return folder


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
    else:
        source = f"git+{own_repository(tmp_path / 'repository').as_uri()}"
    run(*pip, "install", *offline, "--target", site, source)
    assert str(site) in run(sys.executable, "-c", "import brcl; print(brcl.__file__)")

    for name in ("experiment.json", "results.csv", "alignment.csv", "pairs.csv"):  # against=study
        assert (site / "brcl/results" / name).is_file()

    devices = 2 if origin == "wheel" else 1
    overrides = ["train.steps=2", f"train.devices={devices}", "train.accelerator=cpu", "out=run"]
    assert f"on {devices} x cpu" in run(site / "bin/brcl", "pretrain", *SMALL_OVERRIDES, *overrides)
    run(site / "bin/brcl", "linear_probe", "run=run", "label_fractions=[1]")
    assert pd.read_csv(tmp_path / "run/results.csv").method.tolist() == ["brcl", "untrained"]
